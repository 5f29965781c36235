//! The testbed itself, without a gateway: what the other tests and the demo take for granted.

use std::io::{Read, Write};
use std::time::{Duration, Instant};

use anyhow::Result;
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::link::Queue;
use longhaul::lab::path::{FULL_FRAME, Path};
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::units::{Fraction, Rate, Size};

use crate::emulator::EmulatorExt;
use crate::support::{SHORT_PATH, cabled, emulated, exchange, run};

#[test]
fn forwards_as_router_and_as_bridge() -> Result<()> {
    for role in [Role::Router, Role::Bridge] {
        let bed = cabled(role)?;
        for family in Family::BOTH {
            let ends = bed.client.connect_to(&bed.server, family)?;
            assert_eq!(ends.acceptor.peer_addr()?.ip(), bed.client.address(family));
            exchange(&ends, Size::from_mib(1))?;
        }
    }
    Ok(())
}

#[test]
fn the_path_limits_the_rate_and_loses_only_outbound_packets() -> Result<()> {
    let path = Path {
        outbound_loss: Fraction::new(0.01),
        ..SHORT_PATH
    };
    let (bed, wan) = emulated(&path)?;
    let ends = bed.client.connect_to(&bed.server, Family::V6)?;
    let size = Size::from_mib(2);
    let began = std::time::Instant::now();
    Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 1)?.finish()?;

    let goodput = Rate::of(size.bytes() as f64, began.elapsed().into());
    assert!(goodput < path.rate, "{goodput}");
    let traffic = wan.emulator.report()?;
    assert!(traffic.outbound.transmitted > size.bytes() / 1500);
    assert!(traffic.outbound.random_drops > 0, "{traffic:?}");
    assert_eq!(traffic.inbound.random_drops, 0);
    Ok(())
}

#[test]
fn each_packet_of_an_offloaded_frame_has_its_own_fate() -> Result<()> {
    let size = Size::from_mib(4);
    for family in Family::BOTH {
        let (bed, wan) = emulated(&Path {
            rate: Rate::from_mbit(200),
            rtt: Duration::from_millis(2).into(),
            outbound_loss: Fraction::new(0.005),
            queue: Queue::MarkOnly(Duration::from_micros(100).into()),
            ..SHORT_PATH
        })?;
        bed.client.ask_for_ecn()?;
        exchange(&bed.client.connect_to(&bed.server, family)?, size)?;

        let path = wan.emulator.report()?.outbound;

        assert!(path.random_drops > 0 && path.marks > 0, "{path:?}");
        assert!(bed.client.counter("TcpExtTCPDeliveredCE")? > 0);
        assert_eq!(bed.server.counter("TcpInErrs")?, 0);

        // With data in one direction only, no ACKs can make up the count.
        let ends = bed.client.connect_to(&bed.server, family)?;
        Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 0)?.finish()?;
        let packets = wan.emulator.report()?.outbound.transmitted - path.transmitted;
        assert!(packets * FULL_FRAME > size.bytes(), "{packets}");
    }
    Ok(())
}

#[test]
fn the_delay_can_be_changed_under_a_connection() -> Result<()> {
    let (bed, wan) = emulated(&SHORT_PATH)?;
    let mut ends = bed.client.connect_to(&bed.server, Family::V4)?;
    assert!(round_trip(&mut ends)? >= SHORT_PATH.rtt.into());

    let longer = Duration::from_millis(150);
    wan.emulator.change(&Path {
        rtt: longer.into(),
        ..SHORT_PATH
    });
    assert!(round_trip(&mut ends)? >= longer);
    Ok(())
}

#[test]
fn the_rival_shares_the_path_but_not_the_gateway() -> Result<()> {
    let (bed, wan) = emulated(&SHORT_PATH)?;
    run(&bed.gateway.namespace, &format!("ip link del {WAN}"), "")?;
    let size = Size::from_bytes(100_000);
    exchange(&wan.rival.connect_to(&bed.server, Family::V4)?, size)?;
    assert!(wan.emulator.report()?.outbound.transmitted * FULL_FRAME > size.bytes());
    Ok(())
}

#[test]
fn a_transfer_fails_on_bytes_that_it_did_not_send() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let mut ends = bed.client.connect_to(&bed.server, Family::V4)?;
    ends.opener.write_all(b"stray")?;
    let load = Load::Bytes(Size::from_mib(1));
    let outcome = Transfer::start(&ends.opener, &ends.acceptor, load, 1)?.finish();
    let error = outcome.unwrap_err().to_string();
    assert!(error.starts_with("byte 0 "), "{error}");
    Ok(())
}

fn round_trip(ends: &mut Connection) -> Result<Duration> {
    let began = Instant::now();
    ends.opener.write_all(b"?")?;
    ends.acceptor.read_exact(&mut [0])?;
    ends.acceptor.write_all(b"!")?;
    ends.opener.read_exact(&mut [0])?;
    Ok(began.elapsed())
}
