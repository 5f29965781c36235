//! Chooses a new connection's ISNs, mostly so that it runs into the bytes held for an earlier one.
//!
//! It leaves out what no gateway could tell apart. Both directions may overlap only if the hosts'
//! timestamps run on from one connection to the next. Otherwise one of them lies far from every
//! earlier connection's, or both lie past the old ends.

use fastrand::Rng;
use smoltcp::time::Instant;

use super::connection::{Connection, Plan, Stream};
use super::schedule::pick;
use longhaul::wire::{Side, Sides};

/// Further than any window in play, even after several reuses of TIME-WAIT.
const FAR: u32 = 4 << 20;
/// Linux's ISN clock ticks every 64 ns.
const ISN_TICKS_PER_MILLISECOND: u64 = 15_625;
/// What Linux adds to the old end when it reuses a socket in TIME-WAIT.
const PAST_TIME_WAIT: u64 = 65_537;

#[derive(Debug, Clone, Copy)]
pub enum Numbering {
    Random,
    PastTimeWait,
    /// One direction overlaps, and the other is random.
    OneOverlaps,
    /// One direction overlaps, and the other is ahead by the ISN clock.
    OneOverlapsOneTicks,
    BothOverlap,
    /// The first writes are as long as it takes to overlap.
    EqualIsns,
}

impl Numbering {
    pub fn draw(rng: &mut Rng, clocks_run_on: bool) -> Self {
        match rng.u8(..if clocks_run_on { 20 } else { 10 }) {
            0 => Self::Random,
            1 => Self::PastTimeWait,
            2..6 => Self::OneOverlaps,
            6..10 => Self::OneOverlapsOneTicks,
            10..17 => Self::BothOverlap,
            _ => Self::EqualIsns,
        }
    }
}

/// The ISNs for `plan`, whose streams it may change to suit them.
pub fn choose(now: Instant, plan: &mut Plan, earlier: &[Connection], rng: &mut Rng) -> Sides<u32> {
    let Some(latest) = earlier.last() else {
        // Some streams cross the point where signed or unsigned numbers wrap.
        return Sides::from_fn(|_| {
            let (wrap, anywhere) = (pick(rng, [0u32, 1 << 31]), rng.u32(..));
            pick(rng, [wrap, anywhere]).wrapping_sub(rng.u32(..20_000))
        });
    };
    let holds = |old: &Connection, source| !old.is_forgotten && !old.held(source).is_empty();
    let debts = earlier
        .iter()
        .flat_map(|old| Side::BOTH.map(|source| (old, source)))
        .filter(|&(old, source)| holds(old, source));
    let any = (latest, pick(rng, Side::BOTH));
    let (old, overlapping) = rng.choice(Vec::from_iter(debts)).unwrap_or(any);
    Sides::from_fn(|source| {
        let stream = &mut plan.streams[source];
        match plan.numbering {
            Numbering::PastTimeWait => {
                // A socket that is still open may yet send all of its stream.
                let end = latest.streams[source].length() + 1;
                latest.number(source, end + PAST_TIME_WAIT)
            }
            Numbering::EqualIsns => {
                stream.writes[0] = target(old, source, rng);
                old.isns[source]
            }
            Numbering::BothOverlap => overlap(old, source, stream, rng),
            Numbering::OneOverlaps | Numbering::OneOverlapsOneTicks if source == overlapping => {
                overlap(old, source, stream, rng)
            }
            Numbering::OneOverlapsOneTicks => {
                let ticks = (now - old.opened).total_millis() * ISN_TICKS_PER_MILLISECOND;
                far_from(earlier, source, old.number(source, ticks))
            }
            Numbering::OneOverlaps | Numbering::Random => far_from(earlier, source, rng.u32(..)),
        }
    })
}

/// An ISN with which the receiver rests at the target, or now and then only passes it.
fn overlap(old: &Connection, source: Side, stream: &Stream, rng: &mut Rng) -> u32 {
    let position = match rng.u8(..5) {
        0 => rng.u64(..=stream.length()),
        _ => stream.resting_position(),
    };
    let number = old.number(source, target(old, source, rng));
    number.wrapping_sub(1 + position as u32)
}

/// A position in the old stream: where its receiver stood, or elsewhere in the held bytes.
fn target(old: &Connection, source: Side, rng: &mut Rng) -> u64 {
    let held = old.held(source);
    match rng.u8(..8) {
        0..4 => held.start,
        4..7 => rng.u64(held.start..=held.end),
        _ => held.end,
    }
}

/// The first number from `isn` on that is far from where any earlier connection began.
fn far_from(earlier: &[Connection], source: Side, mut isn: u32) -> u32 {
    let distance =
        |old: &Connection, isn: u32| (isn.wrapping_sub(old.isns[source]) as i32).unsigned_abs();
    while earlier.iter().any(|old| distance(old, isn) < FAR) {
        isn = isn.wrapping_add(FAR / 4);
    }
    isn
}
