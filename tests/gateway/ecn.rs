//! ECN and SACK on the WAN leg, against Linux. The hosts' firewalls count what they see.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread;

use anyhow::{Context, Result};
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::link::Queue;
use longhaul::lab::path::Path;
use longhaul::lab::testbed::Wan;
use longhaul::lab::wait_until;
use longhaul::units::{Fraction, Size};
use smoltcp::time::Duration;

use crate::emulator::EmulatorExt;
use crate::support::{SHORT_PATH, Site, emulated, exchange, run};

const MR_AIMD: &str = "algorithm = 'mr-aimd'";
const SIZE: Size = Size::from_mib(1);

/// Marks any packet that has to wait, so that a busy machine cannot keep the queue below the threshold.
fn marking_path() -> Path {
    Path {
        queue: Queue::MarkOnly(Duration::ZERO),
        buffer: Some(Size::from_mib(4)),
        ..SHORT_PATH
    }
}

#[derive(Debug, Clone, Copy)]
enum Opener {
    Lan,
    Wan,
}

#[test]
fn mr_aimd_adds_ecn_to_a_connection_from_the_lan() -> Result<()> {
    adds_ecn(MR_AIMD, Opener::Lan)
}

#[test]
fn mr_aimd_adds_ecn_to_a_connection_from_the_wan() -> Result<()> {
    adds_ecn(MR_AIMD, Opener::Wan)
}

#[test]
fn the_setting_adds_ecn_for_another_algorithm() -> Result<()> {
    adds_ecn("algorithm = 'reno'\necn = true", Opener::Lan)
}

fn adds_ecn(settings: &str, opener: Opener) -> Result<()> {
    for family in Family::BOTH {
        let (site, wan) = watched(&marking_path(), settings)?;
        site.client.namespace.set("ipv4/tcp_ecn", "0")?;
        site.server.ask_for_ecn()?;
        ecn_works_both_ways(&site, &wan, &open(&site, opener, family)?)?;

        assert_eq!(site.metric("longhaul_flows_without_ecn_total", &[])?, 0);
        // The far host's own request reaches the LAN host as it was made.
        let requests = u64::from(matches!(opener, Opener::Wan));
        assert_eq!(count(&site.client, "syn_ece_in")?, requests);
        for sign in ["capable_in", "ece_in", "cwr_in"] {
            assert_eq!(count(&site.client, sign)?, 0, "the LAN host saw {sign}");
        }
    }
    Ok(())
}

#[test]
fn hosts_that_agree_on_ecn_keep_it() -> Result<()> {
    let (site, wan) = watched(&marking_path(), "")?;
    site.client.ask_for_ecn()?;
    ecn_works_both_ways(&site, &wan, &site.connect(Family::V4)?)?;
    assert!(count(&site.client, "capable_in")? > 0);
    Ok(())
}

#[test]
fn ecn_is_not_added_unasked() -> Result<()> {
    for settings in ["", "algorithm = 'mr-aimd'\necn = false"] {
        let (site, _wan) = watched(&marking_path(), settings)?;
        carries_without_ecn(&site, 0)?;
        assert_eq!(count(&site.server, "syn_ece_in")?, 0);
    }
    Ok(())
}

#[test]
fn a_server_that_declines_is_counted() -> Result<()> {
    let (site, _wan) = watched(&marking_path(), MR_AIMD)?;
    site.server.namespace.set("ipv4/tcp_ecn", "0")?;
    carries_without_ecn(&site, 2)?;
    assert_eq!(count(&site.server, "syn_ece_in")?, 2);
    Ok(())
}

#[test]
fn falls_back_where_such_syns_are_dropped() -> Result<()> {
    let (site, _wan) = watched(&marking_path(), MR_AIMD)?;
    let rule = "add rule inet watch in tcp flags & (syn|ecn) == syn|ecn drop\n";
    run(&site.server.namespace, "nft -f -", rule)?;
    carries_without_ecn(&site, 2)?;
    assert_eq!(count(&site.server, "syn_ece_in")?, 2);
    Ok(())
}

#[test]
fn the_setting_adds_sack_for_a_lan_host_without_it() -> Result<()> {
    let lossy = Path {
        outbound_loss: Fraction::new(0.02),
        inbound_loss: Fraction::new(0.02),
        ..SHORT_PATH
    };
    for (added, opener, family) in [
        (true, Opener::Lan, Family::V4),
        (true, Opener::Wan, Family::V6),
        (false, Opener::Lan, Family::V4),
    ] {
        // Loss begins after the handshake, since a repeated SYN would go without the addition.
        let (site, wan) = watched(&SHORT_PATH, &format!("sack = {added}"))?;
        site.client.namespace.set("ipv4/tcp_sack", "0")?;
        let ends = open(&site, opener, family)?;
        wan.emulator.change(&lossy);
        exchange(&ends, Size::from_bytes(500_000))?;

        assert_eq!(site.longhaul.metrics()?.flows(), 1);
        assert_eq!(count(&site.server, "sack_in")? > 0, added, "{opener:?}");
        assert_eq!(count(&site.server, "sack_out")? > 0, added, "{opener:?}");
        assert_eq!(count(&site.client, "sack_in")?, 0);
    }
    Ok(())
}

/// Marks are echoed and answered in both directions, and the echoes end when the marks do.
fn ecn_works_both_ways(site: &Site, wan: &Wan, ends: &Connection) -> Result<()> {
    let there_and_back = |length| {
        send(&ends.opener, &ends.acceptor, length)?;
        send(&ends.acceptor, &ends.opener, length)
    };
    there_and_back(300_000)?;
    let traffic = wan.emulator.report()?;
    assert!(traffic.outbound.marks > 0 && traffic.inbound.marks > 0);
    for sign in ["ece_out", "cwr_in", "ece_in", "cwr_out"] {
        assert!(count(&site.server, sign)? > 0, "the server saw no {sign}");
    }
    assert!(site.metric("longhaul_ecn_echoes_total", &[("leg", "wan")])? > 0);

    wan.emulator.change(&SHORT_PATH);
    let echoes = || anyhow::Ok(count(&site.server, "ece_in")? + count(&site.server, "ece_out")?);
    wait_until("the echoes have ended", || {
        let before = echoes()?;
        there_and_back(20_000)?;
        Ok(echoes()? == before)
    })?;
    exchange(ends, Size::from_bytes(100_000))
}

/// One connection of each family, of which `regretted` should have had ECN.
fn carries_without_ecn(site: &Site, regretted: u64) -> Result<()> {
    for family in Family::BOTH {
        site.splices(&site.client, &site.server, family, SIZE)?;
    }
    assert_eq!(count(&site.server, "capable_in")?, 0);
    assert_eq!(
        site.metric("longhaul_flows_without_ecn_total", &[])?,
        regretted
    );
    Ok(())
}

/// A site whose two hosts count the signs of ECN and SACK. `settings` go under `[default]`.
fn watched(path: &Path, settings: &str) -> Result<(Site, Wan)> {
    let (bed, wan) = emulated(path)?;
    let mut rules = String::from("add table inet watch\n");
    for (chain, hook) in [("in", "input"), ("out", "output")] {
        rules +=
            &format!("add chain inet watch {chain} {{ type filter hook {hook} priority 0; }}\n");
        for (sign, test) in [
            ("syn_ece", "tcp flags & (syn|ecn) == syn|ecn"),
            ("ece", "tcp flags & (syn|ecn) == ecn"),
            ("cwr", "tcp flags & (syn|cwr) == cwr"),
            ("capable", "ip ecn != not-ect"),
            ("capable", "ip6 ecn != not-ect"),
            ("sack", "tcp option sack exists"),
        ] {
            rules += &format!(
                "add counter inet watch {sign}_{chain}\n\
                 add rule inet watch {chain} {test} counter name {sign}_{chain}\n"
            );
        }
    }
    for host in [&bed.client, &bed.server] {
        // Agree to ECN, but do not ask for it, whatever this kernel does by default.
        host.namespace.set("ipv4/tcp_ecn", "2")?;
        run(&host.namespace, "nft -f -", &rules)?;
    }
    let site = Site::configured(bed, &format!("[default]\n{settings}"))?;
    Ok((site, wan))
}

fn count(host: &Host, sign: &str) -> Result<u64> {
    let listing = run(
        &host.namespace,
        &format!("nft list counter inet watch {sign}"),
        "",
    )?;
    let mut words = listing
        .split_whitespace()
        .skip_while(|word| *word != "packets");
    Ok(words.nth(1).context("the counter has no value")?.parse()?)
}

fn open(site: &Site, opener: Opener, family: Family) -> Result<Connection> {
    match opener {
        Opener::Lan => site.connect(family),
        Opener::Wan => site.server.connect_to(&site.client, family),
    }
}

/// Leaves the connection open.
fn send(mut from: &TcpStream, mut to: &TcpStream, length: usize) -> Result<()> {
    let sent: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
    let mut received = vec![0; length];
    thread::scope(|scope| {
        let writer = scope.spawn(|| from.write_all(&sent));
        to.read_exact(&mut received)?;
        writer.join().expect("writing does not panic")
    })?;
    assert!(received == sent, "the bytes were changed");
    Ok(())
}
