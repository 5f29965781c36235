//! Recognises a packet that a capture shows again, as a mirror port or a bridge does.

use std::collections::HashMap;

use super::decode::{FlowKey, Packet};
use crate::units::{Duration, Instant};

/// Packets are remembered in two generations of this many.
const GENERATION: usize = 1 << 15;
/// A copy follows its original within these times: the first in a switch, the second behind a queue.
const DELAYS: (Duration, Duration) = (Duration::from_millis(1), Duration::from_secs(1));

#[derive(Debug, Default)]
pub struct Copies {
    young: HashMap<u64, Sighting>,
    old: HashMap<u64, Sighting>,
}

#[derive(Debug, Clone, Copy)]
struct Sighting {
    at: Instant,
    key: FlowKey,
    hop_limit: u8,
}

impl Copies {
    /// The connection of the packet that this one is a copy of, which is another on the far side
    /// of a NAT. `rtt` is that of its own.
    pub fn original(&mut self, packet: &Packet, rtt: Duration) -> Option<FlowKey> {
        let fingerprint = packet.fingerprint?;
        let has_clock = matches!(&packet.tcp, Some(it) if it.segment.timestamp.is_some());
        // A retransmission has a later timestamp. Without one it may look the same, but it takes a round trip.
        let delay = match has_clock {
            true => DELAYS.1,
            false if packet.is_timed => (rtt / 2).clamp(DELAYS.0, DELAYS.1),
            false => return None,
        };
        let is_translated = |it: &Sighting| {
            let shares_end = it.key.ends.iter().any(|end| packet.key.ends.contains(end));
            shares_end && it.hop_limit != packet.hop_limit
        };
        let earlier = self.young.get(&fingerprint).or(self.old.get(&fingerprint));
        if let Some(it) = earlier.filter(|it| packet.at <= it.at + delay)
            && (it.key == packet.key || is_translated(it))
        {
            return Some(it.key);
        }
        if self.young.len() >= GENERATION {
            std::mem::swap(&mut self.young, &mut self.old);
            self.young.clear();
        }
        let sighting = Sighting {
            at: packet.at,
            key: packet.key,
            hop_limit: packet.hop_limit,
        };
        self.young.insert(fingerprint, sighting);
        None
    }
}
