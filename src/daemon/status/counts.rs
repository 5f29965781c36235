//! The counts that the status rests on, and what follows from them.

use std::collections::BTreeMap;
use std::iter::zip;
use std::ops::{AddAssign, Index};

use super::Reading;
use crate::daemon::snapshot::Snapshot;
use crate::port::Protocol;
use crate::relay::{Bypass, DestinationStats, End};
use crate::tcp::Limit;
use crate::units::seconds;
use crate::wire::Side;

/// A share of fewer bytes than ten segments have is no loss rate.
const LEAST_BYTES: f64 = 15e3;

/// Each side is the one that the data comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Count {
    /// Payload that flows have delivered.
    Accelerated(Side),
    /// Payload that was captured and passed on.
    Unspliced(Side),
    /// Whole packets that stayed in the kernel.
    Uncaptured(Side, Protocol),
    /// Payload that flows have lost on the WAN, and what that is a share of.
    Lost(Side),
    Sent(Side),
    /// The sum of the RTTs in seconds, and their number.
    RttSum(Side),
    Rounds(Side),
    /// The seconds that uploads were held back on the WAN leg.
    Limited(Limit),
    Spliced,
    Bypassed(Bypass),
    Frames,
    DroppedFrames,
    Lapses,
    Faults,
    StateShortages,
}

/// What it lacks is zero.
#[derive(Debug, Clone, Default)]
pub struct Counts(BTreeMap<Count, f64>);

/// What has been counted in so many seconds.
#[derive(Debug, Clone, Default)]
pub struct Period {
    pub seconds: f64,
    pub counts: Counts,
}

impl Counts {
    pub fn of_destination(stats: &DestinationStats) -> Self {
        let (wan, received) = (&stats.legs.wan, stats.legs.lan.delivered_bytes);
        let mut all = Self::whole([
            (Count::Accelerated(Side::Lan), wan.delivered_bytes),
            (Count::Sent(Side::Lan), wan.sent_bytes),
            (Count::Lost(Side::Lan), wan.retransmitted_bytes),
            (Count::Accelerated(Side::Wan), received),
            (Count::Sent(Side::Wan), received),
            (Count::Lost(Side::Wan), stats.missing_bytes),
            (Count::Spliced, stats.flows),
            (Count::Faults, stats.ended.get(End::Fault)),
        ]);
        for (source, rtts) in zip(Side::BOTH, [&stats.rounds.rtt, &stats.rounds.download_rtt]) {
            all.add(Count::RttSum(source), rtts.sum);
            all.add(Count::Rounds(source), rtts.count() as f64);
        }
        for limit in Limit::ALL {
            all.add(Count::Limited(limit), seconds(wan.limited_by(limit)));
        }
        all
    }

    /// All that belongs to no destination.
    pub fn of_gateway(snapshot: &Snapshot) -> Self {
        let (relay, frames) = (&snapshot.relay, snapshot.traffic.lan + snapshot.traffic.wan);
        let dropped = Side::BOTH.map(|it| snapshot.dropped_frames(it)).concat();
        let mut all = vec![
            (Count::Frames, frames.received_frames),
            (Count::DroppedFrames, dropped.iter().map(|it| it.1).sum()),
            (Count::Lapses, snapshot.lapses),
            (Count::StateShortages, relay.journal_shortages),
        ];
        all.extend(Bypass::ALL.map(|why| (Count::Bypassed(why), relay.bypassed.get(why))));
        for to in Side::BOTH {
            all.push((Count::Unspliced(to.other()), relay.unspliced_bytes[to]));
            let kinds = Protocol::ALL.map(|it| Count::Uncaptured(to.other(), it));
            all.extend(zip(kinds, snapshot.uncaptured[to]));
        }
        Self::whole(all)
    }

    fn whole(counts: impl IntoIterator<Item = (Count, u64)>) -> Self {
        Self::from_iter(counts.into_iter().map(|(key, it)| (key, it as f64)))
    }

    fn add(&mut self, key: Count, count: f64) {
        if count > 0.0 {
            *self.0.entry(key).or_default() += count;
        }
    }

    pub fn since(&self, earlier: &Self) -> Self {
        let growth = |(&key, count)| (key, count - earlier[key]);
        self.0.iter().map(growth).collect()
    }

    /// The sum of a count over both directions.
    pub fn both(&self, count: impl Fn(Side) -> Count) -> f64 {
        self[count(Side::Lan)] + self[count(Side::Wan)]
    }

    /// The TCP from `source`, whatever has become of it.
    pub fn tcp_bytes(&self, source: Side) -> f64 {
        self[Count::Accelerated(source)]
            + self[Count::Unspliced(source)]
            + self[Count::Uncaptured(source, Protocol::Tcp)]
    }

    pub fn bytes(&self, source: Side) -> f64 {
        let others = [Protocol::Udp, Protocol::Other].map(|it| self[Count::Uncaptured(source, it)]);
        self.tcp_bytes(source) + others.iter().sum::<f64>()
    }

    pub fn all_bytes(&self) -> f64 {
        self.bytes(Side::Lan) + self.bytes(Side::Wan)
    }

    pub fn rtt_seconds(&self, source: Side) -> Option<f64> {
        let rounds = self[Count::Rounds(source)];
        (rounds > 0.0).then(|| self[Count::RttSum(source)] / rounds)
    }

    pub fn loss(&self, source: Side) -> Option<f64> {
        let sent = self[Count::Sent(source)];
        (sent >= LEAST_BYTES).then(|| (self[Count::Lost(source)] / sent).min(1.0))
    }

    /// What has held uploads back for longest, and its share of the time.
    pub fn main_limit(&self) -> Option<(Limit, f64)> {
        let times = Limit::ALL.map(|limit| (limit, self[Count::Limited(limit)]));
        let all: f64 = times.iter().map(|(_, time)| time).sum();
        let (limit, time) = times.into_iter().max_by(|a, b| a.1.total_cmp(&b.1))?;
        (all > 0.0).then_some((limit, time / all))
    }
}

impl FromIterator<(Count, f64)> for Counts {
    fn from_iter<I: IntoIterator<Item = (Count, f64)>>(counts: I) -> Self {
        Self(counts.into_iter().filter(|it| it.1 > 0.0).collect())
    }
}

impl Index<Count> for Counts {
    type Output = f64;

    fn index(&self, count: Count) -> &f64 {
        self.0.get(&count).unwrap_or(&0.0)
    }
}

impl AddAssign<&Self> for Counts {
    fn add_assign(&mut self, more: &Self) {
        more.0.iter().for_each(|(&key, &it)| self.add(key, it));
    }
}

impl Period {
    pub fn reading(&self, source: Side) -> Reading {
        let counts = &self.counts;
        Reading {
            bits_per_second: (8.0 * counts.bytes(source) / self.seconds.max(1e-3)) as u64,
            rtt_seconds: counts.rtt_seconds(source).map(|it| it as f32),
            loss: counts.loss(source).map(|it| it as f32),
        }
    }
}
