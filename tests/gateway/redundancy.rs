//! An active gateway and a standby, under keepalived.

use std::io::{Read, Write};

use anyhow::Result;

use crate::support::{BINARY, Scratch, ensure_privileges, exchange, run, tool};
use crate::twins::Twins;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Connection, Family, Host, Place, Subnet};
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{LAN, WAN};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const KEEPALIVED: &str = include_str!("../../deploy/keepalived/keepalived.conf");

#[test]
fn idle_connections_survive_a_failover() -> Result<()> {
    let (net, [active, standby]) = twins()?;
    let [first, second] = &net.routers;
    let files = [Scratch::new()?, Scratch::new()?];
    let mut elected = keepalived(first, &files[0])?;
    await_addresses(first, &mut elected)?;
    let mut waiting = keepalived(second, &files[1])?;

    let outward = net.client.connect_to(&net.server, Family::V4)?;
    let inward = net.server.connect_to(&net.client, Family::V4)?;
    for ends in [&outward, &inward] {
        greet(ends)?;
    }
    wait_until("the active gateway owes nothing", || {
        let metrics = active.metrics()?;
        let delivered = metrics.sum("longhaul_delivered_bytes_total", &[]);
        Ok(metrics.flows() == 2 && delivered == Some(4.0 * GREETING.len() as f64))
    })?;

    // The machine goes without a word, as in a power cut.
    let unplug = format!("link set {LAN} down\nlink set {WAN} down\n");
    run(&first.namespace, "ip -batch -", &unplug)?;
    drop((active, elected));
    await_addresses(second, &mut waiting)?;

    for ends in [&outward, &inward] {
        exchange(ends, Size::from_mib(1))?;
    }
    assert_eq!(standby.metrics()?.flows(), 0);
    greet(&net.client.connect_to(&net.server, Family::V4)?)?;
    assert_eq!(standby.metrics()?.flows(), 1);
    Ok(())
}

pub fn twins() -> Result<(Twins, [Gateway; 2])> {
    ensure_privileges();
    let net = Twins::cabled()?;
    let start = |router: &Host| Gateway::start(BINARY.as_ref(), &router.namespace, WAN, "");
    let gateways = [start(&net.routers[0])?, start(&net.routers[1])?];
    Ok((net, gateways))
}

fn keepalived(router: &Host, files: &Scratch) -> Result<Process> {
    std::fs::write(files.0.join("conf"), KEEPALIVED)?;
    let mut command = tool("keepalived --vrrp --dont-fork --log-console --no-syslog")?;
    for (flag, file) in [("-f", "conf"), ("-p", "pid"), ("-r", "vrrp-pid")] {
        command.arg(flag).arg(files.0.join(file));
    }
    Process::spawn(&router.namespace, command, b"")
}

fn await_addresses(router: &Host, keepalived: &mut Process) -> Result<()> {
    let shared =
        [Place(Subnet::LAN, 1), Place(Subnet::WAN, 1)].map(|place| place.address(Family::V4));
    wait_until("the router holds the shared addresses", || {
        keepalived.ensure_running()?;
        let held = run(&router.namespace, "ip -brief address", "")?;
        Ok(shared.iter().all(|one| held.contains(&format!(" {one}/"))))
    })
}

const GREETING: &[u8; 5] = b"hello";

fn greet(ends: &Connection) -> Result<()> {
    for (mut from, mut to) in [
        (&ends.opener, &ends.acceptor),
        (&ends.acceptor, &ends.opener),
    ] {
        let mut heard = [0; GREETING.len()];
        from.write_all(GREETING)?;
        to.read_exact(&mut heard)?;
        assert_eq!(&heard, GREETING);
    }
    Ok(())
}
