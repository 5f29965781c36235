//! The metrics, the dashboard and the alerts, as Prometheus itself sees them.

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::process::ProcessExt;
use crate::support::{
    SHORT_PATH, Scratch, Site, cabled, emulated, ensure_privileges, exchange, run, tool,
};
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::path::Path;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Fraction, Size};

const DASHBOARD: &str = include_str!("../../deploy/grafana/dashboards/longhaul.json");
const ALERTS: &str = include_str!("../../deploy/prometheus/alerts.yml");
const ALERT_CASES: &str = include_str!("../../deploy/prometheus/alerts.test.yml");
const MANUAL: &str = include_str!("../../docs/metrics.md");
const RULES_DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/deploy/prometheus");

const AWKWARD_NAME: &str = r#"Zürich "a\b" {x}"#;
const SHARED_PORT: u16 = 5006;
const CONTROLLED_PORT: u16 = 5007;
const SUBSCRIBER_PORT: u16 = 5008;
/// The name, algorithm and port of each destination.
const DESTINATIONS: [(&str, &str, u16); 5] = [
    (AWKWARD_NAME, "areno", 5001),
    ("lima", "aira", 5002),
    ("oslo", "taimd", 5003),
    ("perth", "mr-aimd", 5004),
    ("nearby", "bypass", 5005),
];

#[test]
fn under_traffic_every_panel_has_data_and_the_metrics_are_well_formed() -> Result<()> {
    let (bed, _wan) = emulated(&Path {
        outbound_loss: Fraction::new(0.01),
        ..SHORT_PATH
    })?;
    let shared =
        rule(("uplink", "auto", SHARED_PORT)) + "shared_bottleneck = true\nmanage_downloads = true";
    let trial = rule(("trial", "auto", CONTROLLED_PORT)) + "control = '50%'\n";
    let subscribers = rule(("subscribers", "auto", SUBSCRIBER_PORT))
        + "link_per_prefix = { ipv4 = 32, ipv6 = 56 }\n";
    let rules = DESTINATIONS.map(rule).concat() + &trial + &subscribers + &shared;
    let site = Site::configured(bed, &rules)?;
    for port in [SHARED_PORT, SUBSCRIBER_PORT] {
        exchange(&connect(&site, port)?, Size::from_bytes(100))?;
    }
    let prometheus = Prometheus::start(&site.gateway.namespace)?;
    let mut transfers = Vec::new();
    for (_, _, port) in &DESTINATIONS[..4] {
        let ends = connect(&site, *port)?;
        let load = Load::Time(Duration::from_secs(300));
        transfers.push(Transfer::start(&ends.opener, &ends.acceptor, load, 1)?);
    }

    for query in queries()? {
        wait_until(&format!("{query} has data"), || {
            if prometheus.has_data(&query)? {
                return Ok(true);
            }
            // Some panels show only connections that begin, end, are bypassed or are timed.
            for port in [5001, 5005].into_iter().chain([CONTROLLED_PORT; 4]) {
                exchange(&connect(&site, port)?, Size::from_bytes(100))?;
            }
            Ok(false)
        })?;
    }
    assert!(prometheus.has_data(&format!(
        "longhaul_flows_total{{destination={AWKWARD_NAME:?}}}"
    ))?);
    assert!(!prometheus.has_data("longhaul_fair_share_segments_count{algorithm='areno'}")?);

    let page = site.longhaul.get("/metrics")?;
    run(&site.gateway.namespace, "promtool check metrics", &page)?;
    for name in page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next())
    {
        assert!(
            MANUAL.contains(&format!("`{name}`")),
            "{name} is not documented"
        );
    }
    let words = ALERTS.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("longhaul_")) {
        assert!(prometheus.has_data(name)?, "an alert needs {name}");
    }
    Ok(())
}

#[test]
fn a_scrape_has_every_destination_though_they_fill_several_pages() -> Result<()> {
    let ports = 5000..5200;
    let rules = ports
        .clone()
        .map(|port| rule((&format!("site-{port}"), "areno", port)));
    let site = Site::configured(cabled(Role::Router)?, &String::from_iter(rules))?;
    let ends = ports
        .map(|port| connect(&site, port))
        .collect::<Result<Vec<_>>>()?;
    wait_until("every flow is counted", || {
        Ok(site.longhaul.metrics()?.flows() == ends.len() as u64)
    })?;
    assert_eq!(
        site.metric("longhaul_flows_active", &[("destination", "site-5199")])?,
        1
    );
    let page = site.longhaul.get("/metrics")?;
    run(&site.gateway.namespace, "promtool check metrics", &page).map(drop)
}

#[test]
fn each_alert_has_a_case_and_passes_it() -> Result<()> {
    ensure_privileges();
    let mut promtool = tool("promtool test rules alerts.test.yml")?;
    promtool.current_dir(RULES_DIRECTORY);
    Process::spawn(&Namespace::new()?, promtool, b"")?.output()?;

    let names = |text: &'static str, key| -> BTreeSet<_> {
        text.lines()
            .filter_map(|line| Some(line.split_once(key)?.1))
            .collect()
    };
    let alerts = names(ALERTS, "- alert: ");
    assert_eq!(alerts, names(ALERT_CASES, "- alertname: "));
    assert!(!alerts.is_empty() && alerts.iter().all(|alert| MANUAL.contains(alert)));
    Ok(())
}

#[test]
fn panels_have_their_own_ids_and_places() -> Result<()> {
    let (mut ids, mut cells) = (BTreeSet::new(), BTreeSet::new());
    for panel in panels()? {
        assert!(
            ids.insert(panel["id"].as_u64().context("no id")?),
            "{panel}"
        );
        let [x, y, w, h] = ["x", "y", "w", "h"].map(|key| panel["gridPos"][key].as_u64().unwrap());
        assert!(x + w <= 24, "{panel}");
        for cell in (x..x + w).flat_map(|x| (y..y + h).map(move |y| (x, y))) {
            assert!(
                cells.insert(cell),
                "{} overlaps another panel",
                panel["title"]
            );
        }
    }
    Ok(())
}

fn panels() -> Result<Vec<Value>> {
    let mut dashboard: Value = serde_json::from_str(DASHBOARD)?;
    Ok(serde_json::from_value(dashboard["panels"].take())?)
}

/// Every panel's queries, with the variables filled in as Grafana would for "All".
fn queries() -> Result<Vec<String>> {
    let mut queries = Vec::new();
    for panel in panels()?.iter().filter(|panel| panel["type"] != "row") {
        for target in panel["targets"]
            .as_array()
            .context("a panel has no query")?
        {
            let mut query = target["expr"].as_str().context("no expr")?.to_owned();
            for (variable, value) in [
                ("$instance", ".*"),
                ("$destination", ".*"),
                ("$__rate_interval", "1m"),
                ("$__range", "30m"),
            ] {
                query = query.replace(variable, value);
            }
            queries.push(query);
        }
    }
    ensure!(!queries.is_empty(), "the dashboard has no queries");
    Ok(queries)
}

fn rule((name, algorithm, port): (&str, &str, u16)) -> String {
    let scope = format!("prefixes = ['0.0.0.0/0']\nports = [{port}]");
    format!("[[destination]]\nname = '{name}'\n{scope}\nalgorithm = '{algorithm}'\n")
}

fn connect(site: &Site, port: u16) -> Result<Connection> {
    let address = (site.server.address(Family::V4), port);
    let mut listener = None;
    // A program that another test is starting holds a copy of the last listener for a moment.
    wait_until("the port is free", || {
        let bind = || std::net::TcpListener::bind(address);
        listener = site.server.namespace.run(bind).ok();
        Ok(listener.is_some())
    })?;
    let listener = listener.context("there is no listener")?;
    Ok(Connection {
        opener: site.client.connect(address.into())?,
        acceptor: listener.accept()?.0,
    })
}

/// A Prometheus on the loopback interface of the gateway's namespace.
struct Prometheus {
    _process: Process,
    namespace: Namespace,
    _files: Scratch,
}

impl Prometheus {
    fn start(namespace: &Namespace) -> Result<Self> {
        let files = Scratch::new()?;
        let settings = serde_json::json!({
            "global": { "scrape_interval": "1s" },
            "rule_files": [format!("{RULES_DIRECTORY}/alerts.yml")],
            "scrape_configs": [{ "job_name": "longhaul", "static_configs": [{ "targets": ["127.0.0.1:9464"] }] }],
        });
        fs::write(files.0.join("settings.yml"), settings.to_string())?;
        let mut command = tool(
            "prometheus --config.file=settings.yml --storage.tsdb.path=data --web.listen-address=127.0.0.1:9090",
        )?;
        command.current_dir(&files.0);
        let mut process = Process::spawn(namespace, command, b"")?;
        wait_until("Prometheus is ready", || {
            process.ensure_running()?;
            Ok(run(namespace, "curl -fsS http://127.0.0.1:9090/-/ready", "").is_ok())
        })?;
        Ok(Self {
            _process: process,
            namespace: namespace.clone(),
            _files: files,
        })
    }

    /// Whether some series of the result is a number, which 0/0 is not.
    fn has_data(&self, query: &str) -> Result<bool> {
        let curl = "curl -sS --data-urlencode query@- http://127.0.0.1:9090/api/v1/query";
        let answer: Value = serde_json::from_str(&run(&self.namespace, curl, query)?)?;
        let result = answer["data"]["result"].as_array();
        let mut values = result
            .with_context(|| format!("{query}: {answer}"))?
            .iter()
            .filter_map(|series| series["value"][1].as_str()?.parse().ok());
        Ok(values.any(f64::is_finite))
    }
}
