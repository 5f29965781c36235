//! The admin server, and signals.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{BINARY, Site, cabled};
use longhaul::daemon::http::{self, client};
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::{PATIENCE, wait_until};

#[test]
fn it_serves_its_pages_and_only_reads() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    for (request, status) in [
        ("GET /healthz", "200"),
        ("HEAD /readyz", "200"),
        ("GET /metrics?format=text", "200"),
        ("GET /flows", "200"),
        ("GET /", "200"),
        ("GET /status", "200"),
        ("GET /status?history=soon", "400"),
        ("GET /nothing", "404"),
        ("POST /metrics", "405"),
        ("nonsense", "400"),
    ] {
        let mut stream = connect(&site)?;
        stream.write_all(format!("{request} HTTP/1.1\r\n\r\n").as_bytes())?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply)?;
        assert_eq!(reply.split(' ').nth(1), Some(status), "{request}: {reply}");
    }
    Ok(())
}

#[test]
fn the_manual_lists_every_metric_and_reason() -> Result<()> {
    let manual = include_str!("../../docs/metrics.md");
    let page = Site::cabled(Role::Router)?.longhaul.get("/metrics")?;
    let names = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE ")?.split(' ').next());
    let reasons = page
        .lines()
        .filter_map(|line| line.split_once("reason=\"")?.1.split('"').next());
    let words: Vec<_> = names.chain(reasons).collect();
    assert!(words.contains(&"longhaul_flows_total"));
    for word in words {
        assert!(
            manual.contains(&format!("`{word}`")),
            "{word} is not documented"
        );
    }
    Ok(())
}

#[test]
fn the_process_reports_its_memory_its_start_and_fractions_of_cpu_time() -> Result<()> {
    let metrics = Site::cabled(Role::Router)?.longhaul.metrics()?;
    let value = |name| metrics.sum(name, &[]).expect(name);
    assert!(value("process_cpu_seconds_total").fract() > 0.0);
    assert!(value("process_resident_memory_bytes") > 1e6);
    let age = UNIX_EPOCH.elapsed()?.as_secs_f64() - value("process_start_time_seconds");
    assert!(age.abs() < 120.0, "it started {age} s ago");
    Ok(())
}

#[test]
fn silent_clients_neither_lock_probes_out_nor_pile_up() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let silent = (0..100)
        .map(|_| connect(&site))
        .collect::<Result<Vec<_>>>()?;
    site.longhaul.get("/healthz")?;
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", site.longhaul.process.id()))?;
    assert!(descriptors.count() < silent.len());
    for mut stream in silent {
        assert_eq!(stream.read(&mut [0])?, 0, "the server hangs up in the end");
    }
    Ok(())
}

#[test]
fn the_client_is_bounded_in_time_and_size_and_notices_a_broken_body() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let listener = bed
        .client
        .namespace
        .run(|| TcpListener::bind("127.0.0.1:0"))?;
    let ask = |timeout, answer: fn(TcpStream)| {
        let address = listener.local_addr()?;
        let stream = bed.client.namespace.run(|| TcpStream::connect(address))?;
        let (mut server, _) = listener.accept()?;
        thread::spawn(move || server.read(&mut [0; 1024]).map(|_| answer(server)));
        http::block_on(client::get(stream, "/", timeout))
    };

    let silent = ask(Duration::from_millis(100), |mut server| {
        _ = server.read(&mut [0])
    });
    assert_eq!(silent.unwrap_err().to_string(), "timed out");

    let endless = ask(PATIENCE, |mut server| {
        let mut sent = server.write_all(b"HTTP/1.0 200 OK\r\n\r\n");
        while sent.is_ok() {
            sent = server.write_all(&[b'x'; 1 << 16]);
        }
    });
    assert_eq!(endless?.body().len(), 64 << 20);

    let broken = ask(PATIENCE, |mut server| {
        _ = server.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhalf");
    });
    assert!(format!("{:#}", broken.unwrap_err()).contains("end of file"));
    Ok(())
}

#[test]
fn sighup_is_survived_and_sigint_is_a_clean_stop() -> Result<()> {
    let mut site = Site::cabled(Role::Router)?;
    site.longhaul.process.signal(Signal::SIGHUP)?;
    site.longhaul.get("/readyz")?;
    site.longhaul.process.signal(Signal::SIGINT)?;
    assert!(site.longhaul.process.wait()?.success());
    Ok(())
}

#[test]
fn the_deadline_ends_the_wait_for_a_flow_that_owes_bytes() -> Result<()> {
    let (mut gateway, _ends) = in_debt("200ms")?;
    gateway.process.signal(Signal::SIGTERM)?;
    assert!(gateway.process.wait()?.success());
    assert!(gateway.process.log().contains("were reset flows=1"));
    Ok(())
}

#[test]
fn a_waiting_gateway_is_healthy_but_not_ready_and_a_second_signal_ends_it() -> Result<()> {
    let (mut gateway, _ends) = in_debt("1h")?;
    gateway.process.signal(Signal::SIGTERM)?;
    wait_until("it is not ready", || Ok(gateway.get("/readyz").is_err()))?;
    gateway.get("/healthz")?;
    gateway.process.signal(Signal::SIGTERM)?;
    assert!(gateway.process.wait()?.success());
    Ok(())
}

/// A gateway that holds bytes for a host that does not read.
fn in_debt(deadline: &str) -> Result<(Gateway, (Testbed, Connection))> {
    let bed = cabled(Role::Router)?;
    let settings = format!("[shutdown]\ndeadline = {deadline:?}");
    let gateway = bed.start_gateway(BINARY.as_ref(), &settings)?;
    let mut ends = bed.client.connect_to(&bed.server, Family::V4)?;
    ends.opener
        .set_write_timeout(Some(Duration::from_millis(500)))?;
    while ends.opener.write(&[0; 1 << 16]).is_ok() {}
    wait_until("the gateway holds bytes", || {
        Ok(gateway.metrics()?.sum("longhaul_buffer_bytes", &[]) > Some(0.0))
    })?;
    Ok((gateway, (bed, ends)))
}

fn connect(site: &Site) -> Result<TcpStream> {
    let stream = site
        .gateway
        .namespace
        .run(|| TcpStream::connect("127.0.0.1:9464"))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    Ok(stream)
}
