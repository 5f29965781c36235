//! Receive windows, and hosts that lack TCP's extensions.

use std::thread::sleep;
use std::time::Duration;

use anyhow::{Result, ensure};
use longhaul::lab::path::Path;
use longhaul::units::{Fraction, Size};

use super::compare::{CABLES, EMULATED, Fate, Medium, Rules, Setup, TCP, WAYS, each};
use super::sockets::{Outcome, carry, carry_through, limit_window};
use crate::support::{SHORT_PATH, exchange};

const SIZE: usize = 1_000_000;
const WHOLE: Outcome = Outcome::closed(SIZE);

#[test]
fn a_closed_window_opens_though_its_update_is_lost() -> Result<()> {
    CABLES.both_ways(Fate::Spliced(1), WHOLE, |_, ends| {
        limit_window(ends.far, 32_768)?;
        let mut loss = None;
        let outcome = carry_through(&ends.connect()?, SIZE, || {
            let shut = Rules::add(ends.far, "output", "tcp window 0 counter name hits")?;
            shut.await_hits(1)?;
            // A drop on output would be reported to the host's TCP, so the update is spoilt instead.
            let spoil = "tcp window != 0 limit rate 1/hour burst 4 packets";
            let rule = format!("{spoil} counter name hits tcp dport set 9 tcp flags set rst");
            loss = Some(Rules::add(ends.far, "output", &rule)?);
            Ok(())
        })?;
        loss.map_or(Ok(()), |loss| loss.await_hits(1))?;
        Ok(outcome)
    })
}

#[test]
fn a_window_may_shrink_over_data_in_flight() -> Result<()> {
    EMULATED.both_ways(Fate::Spliced(1), WHOLE, |_, ends| {
        limit_window(ends.far, 131_072)?;
        let rule = "tcp flags & syn == 0 numgen inc mod 16 > 11 counter name hits tcp window set 0";
        let shrinks = Rules::add(ends.far, "output", rule)?;
        let outcome = carry(&ends.connect()?, SIZE)?;
        shrinks.await_hits(1)?;
        Ok(outcome)
    })
}

#[test]
fn a_small_receiver_holds_the_sender_back() -> Result<()> {
    const SIZE: usize = 4_000_000;
    CABLES.both_ways(Fate::Spliced(1), Outcome::closed(SIZE), |net, ends| {
        limit_window(ends.far, 16_384)?;
        carry_through(&ends.connect()?, SIZE, || {
            sleep(Duration::from_secs(1));
            net.on_gateway(|site| {
                let held = site.metric("longhaul_buffer_bytes", &[])?;
                ensure!(held < SIZE as u64 / 2, "the gateway holds {held} bytes");
                Ok(())
            })
        })
    })
}

#[test]
fn either_host_may_lack_sack_timestamps_or_scaling() -> Result<()> {
    let lossy = Setup::on(Medium::Emulated(|| Path {
        outbound_loss: Fraction::new(0.01),
        inbound_loss: Fraction::new(0.01),
        ..SHORT_PATH
    }));
    let all = ["sack", "timestamps", "window_scaling"];
    each([&all[..1], &all[1..2], &all[2..], &all], |lacks| {
        each(WAYS, |(way, family)| {
            lossy.compare(Fate::Ended(1, "closed"), |net| {
                for option in lacks {
                    let host = net.ends(way, family).near;
                    host.namespace.set(&format!("ipv4/tcp_{option}"), "0")?;
                }
                // The LAN leg has losses to repair as well.
                let rule = format!("{TCP} tcp flags & syn == 0 numgen inc mod 50 20");
                Rules::dropping(&net.gateway, "forward", &rule)?;
                let connection = net.client.connect_to(&net.server, family)?;
                exchange(&connection, Size::from_bytes(300_000))
            })
        })
    })
    .map(drop)
}
