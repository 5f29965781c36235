//! Reads any bytes as a script of events, and plays it against a relay. The fuzz targets are the
//! public functions. The two here panic when the relay breaks one of the rules in `rig`.

mod capture;
mod dice;
mod peer;
mod rig;

use smoltcp::time::Duration;
use smoltcp::wire::Ipv4Packet;

use dice::Dice;
use longhaul::wire::{Side, Sides};
use rig::{CONNECTIONS, Rig};

pub use capture::capture;

/// Damaged and arbitrary frames, shown to a relay with a live flow and a pending handshake.
pub fn frames(input: &[u8]) {
    let dice = &mut Dice::new(input);
    let mut rig = Rig::new(dice);
    rig.open(0, 3, dice);
    rig.open(1, 2, dice);
    rig.exchange(0, Side::Lan, 1, dice);
    rig.checks_payload = false;
    while !dice.is_spent() {
        let (connection, from) = (dice.below(CONNECTIONS), dice.side());
        let mut bytes = match dice.below(4) {
            0 => rig.segment(connection, from, dice),
            1 => rig.syn(connection, from, dice.flip(), dice),
            2 => rig.too_big(connection, from, dice),
            _ => Vec::new(),
        };
        for _ in 0..dice.below(5) {
            damage(&mut bytes, dice);
        }
        if dice.flip()
            && let Some(ip) = bytes.get_mut(rig.link_header_len()..)
            && let Ok(mut ip) = Ipv4Packet::new_checked(ip)
            && ip.version() == 4
        {
            ip.fill_checksum();
        }
        rig.show(from, &bytes, dice.flip());
        rig.pass_time(Duration::from_millis(dice.pick(&[0, 1, 300])));
    }
    rig.finish();
}

/// Sound frames in any order, among all else that can happen to a relay.
pub fn flow(input: &[u8]) {
    let dice = &mut Dice::new(input);
    let mut rig = Rig::new(dice);
    rig.open(0, 3, dice);
    while !dice.is_spent() {
        let connection = dice.pick(&[0, 0, 0, 0, 0, 0, 1, 2]);
        let from = dice.side();
        match dice.below(64) {
            0..32 => {
                let bytes = rig.segment(connection, from, dice);
                rig.show(from, &bytes, false);
            }
            32..40 => rig.pass_time(Duration::ZERO),
            40..50 => rig.pass_time(Duration::from_micros(1 << dice.below(26))),
            50..56 => rig.exchange(connection, from, 1 + dice.below(6), dice),
            56 | 57 => {
                let bytes = rig.too_big(connection, from, dice);
                rig.show(from, &bytes, true);
            }
            58 | 59 => rig.open(connection, 3 - dice.below(3), dice),
            60 => rig.now += Duration::from_millis(1 << dice.below(23)),
            61 => rig.set_mtu(dice),
            _ => match dice.below(8) {
                0 | 1 => rig.relay.drain(),
                2 | 3 => rig.miss_frames(),
                4 => rig.abort(),
                _ => rig.pass_time(Duration::from_secs(1000)),
            },
        }
    }
    rig.finish();
}

fn damage(bytes: &mut Vec<u8>, dice: &mut Dice<'_>) {
    let at = dice.below(128).min(bytes.len());
    let kind = dice.below(4);
    let len = if kind == 0 { 1 } else { dice.below(96) };
    let end = (at + len).min(bytes.len());
    match kind {
        0 | 1 => drop(bytes.splice(at..end, dice.bytes(len))),
        2 => drop(bytes.splice(at..at, dice.bytes(len))),
        _ => bytes.truncate(at),
    }
}

type Connection = Sides<peer::Peer>;
