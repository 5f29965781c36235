//! `/flows`, `longhaul flows` and the log.

use std::io::Write;
use std::net::TcpStream;
use std::process::Command;

use anyhow::Result;
use serde_json::Value;

use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled, run};
use longhaul::lab::host::{Family, Host};
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::wait_until;

#[test]
fn flows_are_listed_filtered_and_sorted() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    assert_eq!(flows(&site, "")?, "0 spliced, 0 matching, 0 shown\n");
    // More than the packet loop lists in one turn.
    let idle = (0..270).map(|_| site.connect(Family::V4));
    let _idle = idle.collect::<Result<Vec<_>>>()?;
    let mut busy = site.connect(Family::V6)?;
    busy.opener.write_all(&[0; 20_000])?;
    let (near, far) = (busy.opener.local_addr()?, busy.acceptor.local_addr()?);
    wait_until("the busy flow comes first", || {
        let listing: Value = serde_json::from_str(&flows(&site, "--json -n 1")?)?;
        Ok(listing["total"] == 271 && listing["flows"][0]["wan"]["delivered_bytes"] == 20_000)
    })?;

    let table = flows(
        &site,
        &format!(
            "--host {} --port {} -a AReno -d default",
            far.ip(),
            far.port()
        ),
    )?;
    let lines: Vec<_> = table.lines().collect();
    let cells: Vec<_> = lines[1].split_whitespace().collect();
    assert_eq!(
        cells[..5],
        [
            "spliced",
            &near.to_string(),
            &far.to_string(),
            "default",
            "areno"
        ]
    );
    assert_eq!(lines[2], "271 spliced, 1 matching, 1 shown");
    assert!(!flows(&site, "--sort age")?.contains(&near.to_string()));
    let refusal = flows(&site, "--limit 10001").unwrap_err().to_string();
    assert!(refusal.contains("10000 or less"), "{refusal}");
    Ok(())
}

#[test]
fn watching_goes_on_and_a_missing_gateway_is_explained() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let watcher = start_flows(&site, "--watch 1s --json")?;
    wait_until("it shows no flow", || {
        Ok(watcher.log().contains("\"total\":0"))
    })?;
    let _ends = site.connect(Family::V4)?;
    wait_until("it shows the flow", || {
        Ok(watcher.log().contains("\"total\":1"))
    })?;
    let complaint = flows(&site, "--admin 9465").unwrap_err().to_string();
    assert!(
        complaint.contains("cannot reach a gateway at 127.0.0.1:9465"),
        "{complaint}"
    );
    Ok(())
}

#[test]
fn only_loopback_and_listed_hosts_read_flows_and_never_through_a_foreign_name() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let allowed = bed.client.address(Family::V4);
    let _gateway = start(
        &bed,
        &format!("[admin]\nlisten = '[::]:9464'\nflows_from = ['{allowed}']"),
    )?;
    let outside = bed.gateway.address(Family::V4).to_string();
    for (host, address, page, flags, expected) in [
        (&bed.gateway, "127.0.0.1", "flows", "", "200"),
        (&bed.gateway, "[::1]", "flows", "", "200"),
        (
            &bed.gateway,
            "127.0.0.1",
            "flows",
            "-H Host:LocalHost:1",
            "200",
        ),
        (
            &bed.gateway,
            "127.0.0.1",
            "flows",
            "-H Host:localhost.example",
            "403",
        ),
        (&bed.gateway, "127.0.0.1", "flows?sort=colour", "", "400"),
        (&bed.gateway, "127.0.0.1", "flows?host=%ff", "", "400"),
        (&bed.client, &outside, "flows", "", "200"),
        (&bed.server, &outside, "flows", "", "403"),
        (&bed.client, &outside, "links", "", "200"),
        (&bed.client, &outside, "links?sort=owed", "", "400"),
        (&bed.client, &outside, "links", "-H Host:a.example", "403"),
        (&bed.server, &outside, "links", "", "403"),
        (&bed.server, &outside, "flows", "-H Host:localhost", "403"),
        (
            &bed.server,
            &outside,
            "metrics",
            "-H Host:gateway.example",
            "200",
        ),
    ] {
        let request = format!("{flags} http://{address}:9464/{page}");
        assert_eq!(status(host, &request)?, expected, "{request}");
    }
    Ok(())
}

#[test]
fn the_log_can_be_json_and_a_flood_of_one_message_is_cut_short() -> Result<()> {
    const FLOOD: usize = 200;
    let site = Site::configured(
        cabled(Role::Router)?,
        "[log]\nformat = 'json'\nlevel = 'debug'",
    )?;
    for _ in 0..FLOOD {
        let connect = || TcpStream::connect("127.0.0.1:9464");
        site.gateway
            .namespace
            .run(connect)?
            .write_all(b"nonsense\r\n\r\n")?;
    }
    wait_until("the log admits to the cut", || {
        Ok(site.longhaul.process.log().contains("left lines out"))
    })?;
    let log = site.longhaul.process.log();
    let lines = log.lines().map(serde_json::from_str::<Value>);
    let lines = lines.collect::<Result<Vec<_>, _>>()?;
    let saying = |message| lines.iter().filter(move |line| line["message"] == message);
    assert_eq!(saying("attached").next().unwrap()["interface"], "wan0");
    assert!((1..FLOOD).contains(&saying("an admin connection failed").count()));
    assert!(site.metric("longhaul_log_lines_dropped_total", &[])? > 0);
    Ok(())
}

fn flows(site: &Site, flags: &str) -> Result<String> {
    Ok(String::from_utf8(start_flows(site, flags)?.output()?)?)
}

fn start_flows(site: &Site, flags: &str) -> Result<Process> {
    let mut command = Command::new(BINARY);
    command
        .env_clear()
        .arg("flows")
        .args(flags.split_whitespace());
    Process::spawn(&site.gateway.namespace, command, b"")
}

/// A gateway with an `[admin]` table of the test's own.
fn start(bed: &Testbed, tables: &str) -> Result<Process> {
    let mut command = Command::new(BINARY);
    command
        .env_clear()
        .args(["run", "--interface", "wan0", "--config", "/dev/stdin"]);
    let mut gateway = Process::spawn(&bed.gateway.namespace, command, tables.as_bytes())?;
    wait_until("the gateway is ready", || {
        gateway.ensure_running()?;
        Ok(
            status(&bed.gateway, "http://127.0.0.1:9464/readyz")
                .is_ok_and(|status| status == "200"),
        )
    })?;
    Ok(gateway)
}

fn status(host: &Host, request: &str) -> Result<String> {
    let curl = format!("curl -gsS -o /dev/null -w %{{http_code}} {request}");
    run(&host.namespace, &curl, "")
}
