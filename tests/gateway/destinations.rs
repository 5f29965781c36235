//! Each connection gets its destination's rule.

use std::net::TcpListener;
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Rate, Size};

use crate::support::{SHORT_PATH, Site, cabled, emulated, exchange, run};

const SOME: Size = Size::from_bytes(100_000);

#[test]
fn the_prefix_and_the_port_choose_the_rule_and_its_labels() -> Result<()> {
    let tables = r#"[[destination]]
        name = 'site "A"'
        prefixes = '198.51.100.0/24'
        algorithm = 'cubic'
        [[destination]]
        name = 'backup'
        prefixes = ['198.51.100.0/24', '2001:db8:2::/64']
        ports = '5000-5100'
        algorithm = 'aira'
        [[destination]]
        name = 'shell'
        prefixes = '198.51.100.20'
        ports = 2222
        algorithm = 'bypass'"#;
    let site = Site::configured(cabled(Role::Router)?, tables)?;
    let (client, server) = (&site.client, &site.server);
    for (opener, acceptor, family, port, name, algorithm, count) in [
        (client, server, Family::V4, 8080, "site \"A\"", "cubic", 1),
        (client, server, Family::V4, 5100, "backup", "aira", 1),
        (client, server, Family::V6, 5000, "backup", "aira", 2),
        (server, client, Family::V4, 5001, "backup", "aira", 3),
        (client, server, Family::V6, 8080, "default", "areno", 1),
    ] {
        exchange(&connect(opener, acceptor, family, port)?, SOME)?;
        let labels = [("destination", name), ("algorithm", algorithm)];
        assert_eq!(site.metric("longhaul_flows_total", &labels)?, count);
    }
    exchange(&connect(client, server, Family::V4, 2222)?, SOME)?;
    assert_eq!(
        (site.longhaul.metrics()?.flows(), bypassed(&site, "policy")?),
        (5, 1)
    );
    Ok(())
}

#[test]
fn max_rate_holds_for_the_flows_together_and_is_shared() -> Result<()> {
    let tables =
        "[[destination]]\nname = 'slow'\nprefixes = ['0.0.0.0/0', '::/0']\nmax_rate = '8Mbit'";
    let site = Site::configured(cabled(Role::Router)?, tables)?;
    let began = Instant::now();
    let mut transfers = Vec::new();
    for family in [Family::V4, Family::V4, Family::V6] {
        let ends = site.connect(family)?;
        let load = Load::Time(Duration::from_secs(60));
        transfers.push(Transfer::start(&ends.opener, &ends.acceptor, load, 1)?);
    }
    let progress = || Vec::from_iter(transfers.iter().map(|each| each.progress().bytes()));
    let total = || progress().iter().sum::<u64>();
    wait_until("all are under way", || Ok(!progress().contains(&0)))?;
    let before = progress();
    let goal = total() + 3_000_000;
    wait_until("3 MB more have arrived", || Ok(total() > goal))?;

    let rate = Rate::of(total() as f64, began.elapsed().into());
    assert!(rate <= Rate::from_mbit(8), "{rate}");
    let shares = Vec::from_iter(progress().iter().zip(before).map(|(now, then)| now - then));
    assert!(shares.iter().all(|&share| share > 600_000), "{shares:?}");
    Ok(())
}

#[test]
fn a_connection_below_min_rtt_is_left_alone() -> Result<()> {
    let tables = "[default]\nmin_rtt = '10ms'\n\
                  [[destination]]\nname = 'near'\nprefixes = '::/0'\nmin_rtt = '20s'";
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let site = Site::configured(bed, tables)?;
    exchange(&site.connect(Family::V6)?, SOME)?;
    assert_eq!(
        (
            site.longhaul.metrics()?.flows(),
            bypassed(&site, "min_rtt")?
        ),
        (0, 1)
    );
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_bypassed_prefix_stays_in_the_kernel_among_ten_thousand() -> Result<()> {
    let rule = |name: &str, prefix: &str, algorithm: &str| {
        format!(
            "[[destination]]\nname = '{name}'\nprefixes = '{prefix}'\nalgorithm = '{algorithm}'\n"
        )
    };
    let filler = |n: u32| match n % 2 {
        0 => rule(
            &format!("n{n}"),
            &format!("10.{}.{}.0/25", n / 256, n % 256),
            "bypass",
        ),
        _ => rule(
            &format!("n{n}"),
            &format!("2001:db8:f:{n:x}::/65"),
            "bypass",
        ),
    };
    let fillers: String = (0..10_000).map(filler).collect();
    for (left, taken, prefix) in [
        (Family::V4, Family::V6, "198.51.100.20"),
        (Family::V6, Family::V4, "2001:db8:2::/64"),
    ] {
        // The LAN host's address must not count.
        let lan =
            rule("lan4", "192.0.2.0/24", "bypass") + &rule("lan6", "2001:db8:1::/64", "bypass");
        let tables = [fillers.clone(), lan, rule("left", prefix, "bypass")].concat();
        let site = Site::configured(cabled(Role::Router)?, &tables)?;
        assert!(site.stays_in_kernel(left)?);
        site.splices(&site.client, &site.server, taken, SOME)?;
        let rules = run(&site.gateway.namespace, "nft list ruleset", "")?;
        assert!(rules.contains("10.39.14.0/25") && rules.contains("2001:db8:f:270f::/65"));
    }
    Ok(())
}

fn connect(opener: &Host, acceptor: &Host, family: Family, port: u16) -> Result<Connection> {
    let address = (acceptor.address(family), port);
    let listener = acceptor.namespace.run(|| TcpListener::bind(address))?;
    Ok(Connection {
        opener: opener.connect(address.into())?,
        acceptor: listener.accept()?.0,
    })
}

fn bypassed(site: &Site, reason: &str) -> Result<u64> {
    site.metric("longhaul_flows_bypassed_total", &[("reason", reason)])
}
