//! A gateway on a trunk.

use anyhow::Result;
use longhaul::lab::testbed::NIC;

use super::compare::{Fate, Rules, Setup};
use super::puppets::{ACK, Arrival, BRIDGED, Puppet, Puppets, Script};

/// The tags, how a firewall knows them, and what is sent behind them.
const TRUNK: [(&[u8], &str, &[u8]); 4] = [
    (&[0x81, 0, 0xa0, 10], "0x8100a00a", b"a"),
    (&[0x81, 0, 0, 20], "0x81000014", b"b"),
    (&[0x88, 0xa8, 0, 30, 0x81, 0, 0, 10], "0x88a8001e", b"c"),
    (&[0x88, 0xa8, 0, 30, 0x81, 0, 0, 20], "0x88a8001e", b"d"),
];

#[test]
fn tags_are_kept_and_tell_equal_connections_apart() -> Result<()> {
    expect_told_apart(BRIDGED)
}

#[test]
fn several_workers_agree_on_whose_a_tagged_frame_is() -> Result<()> {
    expect_told_apart(Setup {
        settings: "workers = 4",
        ..BRIDGED
    })
}

fn expect_told_apart(setup: Setup) -> Result<()> {
    let seen = setup.compare(Fate::Spliced(4), |net| {
        let mut hosts = Puppets::new(net)?;
        let script = |tags| Script {
            tags,
            ..Script::PLAIN
        };
        for (tags, ..) in TRUNK {
            hosts.open(&script(tags))?;
        }
        let mut seen = Vec::new();
        for (tags, outer, letter) in TRUNK {
            // A raw socket is shown the inner tag, and a firewall the outer one.
            let hook = format!("ingress device {NIC}");
            let rule = format!("@ll,96,32 {outer} counter name hits");
            let watch = |host| Rules::add(host, &hook, &rule);
            let watches = [watch(&net.server)?, watch(&net.client)?];
            let segment = |ack| script(tags).segment(ACK, 1, ack).carrying(letter);
            hosts.lan.send(&segment(1))?;
            let there = next_letter(&mut hosts.wan, letter)?;
            hosts.wan.send(&segment(2))?;
            let back = next_letter(&mut hosts.lan, letter)?;
            hosts.lan.send(&script(tags).segment(ACK, 2, 2))?;
            for (arrival, watch) in [there, back].into_iter().zip(watches) {
                watch.await_hits(1)?;
                let inner_kept = arrival.frame[12..].starts_with(&tags[4..]);
                seen.push((arrival.payload[0], inner_kept));
            }
        }
        Ok(seen)
    })?;
    assert_eq!(seen, b"aabbccdd".map(|letter| (letter, true)));
    Ok(())
}

/// Skips only retransmissions of the letters before the one that is `due`.
fn next_letter(host: &mut Puppet, due: &[u8]) -> Result<Arrival> {
    loop {
        let arrival = host.next_data()?;
        let is_earlier = |&(.., letter): &(_, _, &[u8])| letter < due && letter == arrival.payload;
        if !TRUNK.iter().any(is_earlier) {
            return Ok(arrival);
        }
    }
}
