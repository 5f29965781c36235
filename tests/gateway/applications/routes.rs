//! Paths that fail, slow down or move, and what the IP header carries along them.

use std::io::Write;
use std::os::fd::{AsFd, AsRawFd};
use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::path::Path;
use longhaul::lab::testbed::{NIC, WAN};
use longhaul::units::Fraction;

use super::compare::{
    CABLES, EMULATED, Fate, Medium, Net, Rules, Setup, TCP, WAYS_BY_FAMILIES, each, ip,
};
use super::sockets::{Outcome, await_acknowledgement, carry, carry_through, chat, limit_window};
use crate::busy::slow_path;
use crate::emulator::EmulatorExt;
use crate::support::SHORT_PATH;

const SIZE: usize = 2_000_000;
const WHOLE: Outcome = Outcome::closed(SIZE);
/// Small beside [`SIZE`], so that what happens to a transfer happens in its midst.
const WINDOW: usize = 200_000;
const AF21: u32 = 18;
const EF: u32 = 46;
const NEW_MAC: &str = "02:00:00:00:00:99";

#[test]
fn dscp_ttl_and_flow_label_carry_over_and_may_change() -> Result<()> {
    let seen = each(WAYS_BY_FAMILIES, |(way, family)| {
        CABLES.compare(Fate::Spliced(1), |net| {
            let ends = net.ends(way, family);
            let stamp = |dscp: u32, ttl, label: u32| {
                let v4 = format!("{TCP} ip dscp set {dscp} ip ttl set {ttl}");
                // Linux 7.3 refuses `ip6 flowlabel set`, and allows a write of the whole first word.
                let word = 6 << 28 | dscp << 22 | label;
                let v6 = format!("ip6 hoplimit set {ttl} @nh,0,32 set {word}");
                let rules = format!("{v4}\n{TCP} {v6}");
                Rules::add(ends.near, "output", &rules)
            };
            let others = |dscp, ttl, label| {
                let v4 = format!("ip dscp {dscp} ip ttl {ttl} accept");
                let v6 = format!("ip6 dscp {dscp} ip6 hoplimit {ttl} ip6 flowlabel {label} accept");
                let rules = format!("{v4}\n{v6}\n{TCP} counter name hits");
                Rules::add(ends.far, "input", &rules)
            };
            let (first, strays) = (stamp(AF21, 33, 0x12345)?, others(AF21, 32, 0x12345)?);
            let connection = ends.connect()?;
            chat(&connection)?;
            let before = strays.hits()?;
            stamp(EF, 9, 0xabcde)?;
            first.lift()?;
            chat(&connection)?;
            let strays = others(EF, 8, 0xabcde)?;
            Ok((before, carry(&connection, SIZE)?, strays.hits()?))
        })
    })?;
    assert_eq!(seen, [(0, WHOLE, 0); 4]);
    Ok(())
}

#[test]
fn the_round_trip_may_change_at_a_stroke() -> Result<()> {
    let slow = Path {
        rtt: smoltcp::time::Duration::from_millis(500),
        ..SHORT_PATH
    };
    transfer_through_spell(&slow, Duration::from_secs(2))
}

#[test]
fn the_next_hop_may_change_its_mac_address_under_a_transfer() -> Result<()> {
    EMULATED.both_ways(Fate::Spliced(1), WHOLE, |net, ends| {
        limit_window(ends.far, WINDOW)?;
        carry_through(&ends.connect()?, SIZE, || {
            ip(&net.server, &format!("link set {NIC} address {NEW_MAC}"))?;
            sleep(Duration::from_millis(300));
            point_at(net, ends.family, NEW_MAC)
        })
    })
}

/// The LAN host has no cause to send anything, so no frame of its shows the new address.
#[test]
fn an_ack_finds_the_next_hops_new_mac_address() -> Result<()> {
    CABLES.compare(Fate::Spliced(1), |net| {
        let connection = net.server.connect_to(&net.client, Family::V4)?;
        chat(&connection)?;
        point_at(net, Family::V4, "02:00:00:00:00:98")?;
        ip(&net.server, &format!("link set {NIC} address {NEW_MAC}"))?;
        (&connection.opener).write_all(b"hello")?;
        sleep(Duration::from_millis(500));
        point_at(net, Family::V4, NEW_MAC)?;
        await_acknowledgement(&net.server, &connection.opener)
    })
}

#[test]
fn replies_that_take_another_way_are_never_spliced() -> Result<()> {
    let seen = each(WAYS_BY_FAMILIES, |(way, family)| {
        EMULATED.compare(Fate::Spliced(0), |net| {
            let bypass = Bypass::lay(net, family)?;
            bypass.divert(Diverted::Inbound)?;
            carry(&net.ends(way, family).connect()?, 100_000)
        })
    })?;
    assert_eq!(seen, [Outcome::closed(100_000); 4]);
    Ok(())
}

pub fn a_path_may_move_around_the_gateway_under_a_transfer() -> Result<()> {
    move_path_after(Duration::ZERO)
}

/// By then the probes of the closed window have become rare.
pub fn a_path_may_move_around_the_gateway_while_the_reader_pauses() -> Result<()> {
    move_path_after(Duration::from_secs(4))
}

/// In the midst of a transfer the reader pauses, the path moves, and the reader goes on.
fn move_path_after(pause: Duration) -> Result<()> {
    // The gateway lets go once the sender is two of its windows past what is owed. A burst after a
    // stall of the machine opens a window of megabytes, which only the memory limit bounds for sure.
    const LONG: usize = 2 * SIZE;
    let setup = Setup {
        medium: Medium::Emulated(slow_path),
        settings: "[limits]\nmemory = \"1MiB\"",
    };
    let moves = [Diverted::Inbound, Diverted::Outbound, Diverted::Both];
    each(moves, |diverted| {
        let fate = match diverted {
            Diverted::Both => Fate::Began,
            Diverted::Inbound | Diverted::Outbound => Fate::Ended(1, "rerouted"),
        };
        setup.both_ways(fate, Outcome::closed(LONG), |net, ends| {
            limit_window(ends.far, WINDOW)?;
            let bypass = Bypass::lay(net, ends.family)?;
            carry_through(&ends.connect()?, LONG, || {
                sleep(pause);
                bypass.divert(diverted)
            })
        })
    })
    .map(drop)
}

pub fn a_transfer_outlasts_an_outage_of_30_seconds() -> Result<()> {
    let dead = Path {
        outbound_loss: Fraction::new(1.0),
        inbound_loss: Fraction::new(1.0),
        ..SHORT_PATH
    };
    transfer_through_spell(&dead, Duration::from_secs(30))
}

/// In the midst of a transfer the path becomes `other` for a while.
fn transfer_through_spell(other: &Path, spell: Duration) -> Result<()> {
    EMULATED.both_ways(Fate::Spliced(1), WHOLE, |net, ends| {
        limit_window(ends.far, WINDOW)?;
        let (emulator, connection) = (&net.wan()?.emulator, ends.connect()?);
        std::thread::scope(|scope| {
            carry_through(&connection, SIZE, || {
                emulator.change(other);
                scope.spawn(|| {
                    sleep(spell);
                    emulator.change(&SHORT_PATH);
                });
                Ok(())
            })
        })
    })
}

fn point_at(net: &Net, family: Family, mac: &str) -> Result<()> {
    let server = net.server.address(family);
    let line = format!("neigh replace {server} lladdr {mac} dev {WAN}");
    ip(&net.gateway, &line)
}

/// Makes the rival a router on the way from the gateway to the server, and returns it.
pub fn through_router(net: &Net, family: Family) -> Result<&Host> {
    let router = router(net)?;
    let (server, via) = (net.server.address(family), router.address(family));
    ip(&net.gateway, &format!("route add {server} via {via}"))?;
    Ok(router)
}

pub fn router(net: &Net) -> Result<&Host> {
    let router = &net.wan()?.rival;
    router.namespace.set("ipv4/ip_forward", "1")?;
    router.namespace.set("ipv6/conf/all/forwarding", "1")?;
    let redirects = "icmp type redirect drop\nicmpv6 type nd-redirect drop";
    Rules::add(router, "output", redirects)?;
    Ok(router)
}

/// The packets that go around the gateway.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Diverted {
    Inbound,
    Outbound,
    Both,
}

/// A second way between the client and the WAN, through the rival.
struct Bypass<'a> {
    net: &'a Net,
    family: Family,
}

impl<'a> Bypass<'a> {
    fn lay(net: &'a Net, family: Family) -> Result<Self> {
        let router = router(net)?;
        for host in [router, &net.client, &net.gateway, &net.server] {
            for device in ["all", "default"] {
                let setting = format!("ipv4/conf/{device}/rp_filter");
                host.namespace.set(&setting, "0")?;
            }
        }
        let handle = net.client.namespace.as_fd().as_raw_fd();
        let peer = format!("/proc/{}/fd/{handle}", std::process::id());
        let cable = format!("link add side type veth peer name side netns {peer}");
        ip(router, &cable)?;
        let (client, own) = (net.client.address(family), router.address(family));
        for (host, near, far) in [(router, own, client), (&net.client, client, own)] {
            let address = format!("address add {near} dev side noprefixroute");
            let lines = format!("link set side up\n{address}\nroute add {far} dev side");
            ip(host, &lines)?;
        }
        Ok(Self { net, family })
    }

    fn divert(&self, diverted: Diverted) -> Result<()> {
        let Self { net, family } = *self;
        let via = net.wan()?.rival.address(family);
        let (client, server) = (net.client.address(family), net.server.address(family));
        if diverted != Diverted::Outbound {
            ip(&net.server, &format!("route add {client} via {via}"))?;
        }
        if diverted != Diverted::Inbound {
            ip(
                &net.client,
                &format!("route add {server} via {via} dev side"),
            )?;
        }
        Ok(())
    }
}
