//! What a gateway would gain on a path that has been observed, by simulating `auto` on it.

use super::path::{FULL_FRAME, Path};
use super::sim::{Group, Scenario};
use crate::congestion::Algorithm;
use crate::observe::{Gain, PathReport};
use crate::units::{Duration, Fraction, Rate, Size, duration, seconds};

/// Transfers that last longer are taken to be endless, and are simulated for as long, up to the second time.
const BULK: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(30));
/// The most packets in one run, which take a second or two.
const MOST_PACKETS: u64 = 1_500_000;
/// A run of fewer round trips would be all start-up.
const LEAST_RTTS: u32 = 16;
const LEAST_RTT: Duration = Duration::from_micros(100);
const LEAST_RATE: Rate = Rate::from_bits_per_second(10_000);
const MOST_FLOWS: f64 = 64.0;
/// The simulator and the real gateway differ by up to about this factor.
const MODEL_ERROR: f64 = 1.1;
/// A shared link has been measured after this many round trips.
const LEARNING_RTTS: u32 = 12;

/// The observed transfers, on a path whose capacity is left open.
struct Workload {
    rtt: Duration,
    loss: Fraction,
    flows: usize,
    size: Size,
    time: Duration,
}

/// The least gain is on a link that is no faster than the flows have shown. The most is at
/// `link_rate`, and is unknown without it. `None` if the path is beyond what can be simulated.
pub fn gain(path: &PathReport, link_rate: Option<Rate>) -> Option<Gain> {
    let outbound = &path.outbound;
    let (size, time) = outbound.transfers.typical()?;
    let measured = Rate::of(size.bytes() as f64, time);
    let workload = Workload {
        rtt: path.min_rtt()?.max(LEAST_RTT),
        loss: outbound.loss()?,
        flows: path.concurrency().round().min(MOST_FLOWS) as usize,
        size,
        time,
    };
    let payload = outbound.peak.max(measured * workload.flows as f64);
    let shown = payload * (FULL_FRAME as f64 / f64::from(Scenario::DEFAULT_MSS));
    let shown = shown.min(link_rate.unwrap_or(Rate::UNLIMITED));

    // A rate that few losses have decided would be another the next time.
    let losses = outbound.lost_bytes() as f64 / f64::from(Scenario::DEFAULT_MSS);
    let chance = 1.0 + 1.0 / losses.max(4.0).sqrt();
    let ratio = |goodput: Rate| goodput.mbit() / measured.mbit().max(1e-6);
    let stretch = |ratio: f64, factor: f64| ratio.min(1.0) + (ratio - 1.0).max(0.0) * factor;
    let mut least = stretch(ratio(workload.goodput(shown, false)?), 1.0 / chance);
    if !workload.is_bulk() {
        // They have shown next to nothing of the link, and a gateway starts no slower than a host.
        least = least.max(1.0);
    }
    let most = link_rate.and_then(|rate| workload.goodput(rate, true));
    Some(Gain {
        least: least / MODEL_ERROR,
        most: most.map(|goodput| stretch(ratio(goodput), chance).max(least) * MODEL_ERROR),
    })
}

impl Workload {
    fn is_bulk(&self) -> bool {
        self.time >= BULK.0.max(self.rtt * LEAST_RTTS)
    }

    /// That of one transfer. With `is_known`, short ones share a link that has been measured.
    fn goodput(&self, capacity: Rate, is_known: bool) -> Option<Rate> {
        let path = Path {
            outbound_loss: self.loss,
            ..Path::clean(capacity.max(LEAST_RATE), self.rtt)
        };
        let affordable =
            duration((MOST_PACKETS * FULL_FRAME) as f64 / path.rate.bytes_per_second());
        if affordable < self.rtt * LEAST_RTTS || self.rtt > BULK.0 {
            return None;
        }
        let flows = Group::new(Algorithm::auto(), self.flows);
        if self.is_bulk() {
            let longest = BULK.1.max(self.rtt * LEAST_RTTS);
            let time = self.time.min(longest).min(affordable);
            let outcome = Scenario::dumbbell(path, vec![flows], time).run(1);
            let delivered = outcome.flows.iter().map(|it| it.tally.delivered_bytes);
            let bytes: u64 = delivered.sum();
            return Some(Rate::of(bytes as f64 / self.flows as f64, time));
        }
        let learning = self.rtt * LEARNING_RTTS * u32::from(is_known);
        let teacher = Group {
            count: is_known.into(),
            stop: Some(learning),
            shared_bottleneck: true,
            ..flows.clone()
        };
        let transfers = Group {
            start: learning * 2,
            size: Some(self.size),
            shared_bottleneck: is_known,
            ..flows
        };
        let limit = learning * 2 + (self.time * 4 + self.rtt * LEAST_RTTS).min(affordable);
        let outcome = Scenario::dumbbell(path, vec![teacher, transfers], limit).run(1);
        let times = outcome.flows.iter().filter(|flow| flow.group == 1);
        let total: f64 = times
            .map(|flow| flow.completion.map(seconds))
            .sum::<Option<f64>>()?;
        // An observed transfer ends with the ACK of its last byte.
        let time = duration(total / self.flows as f64) + self.rtt / 2;
        Some(Rate::of(self.size.bytes() as f64, time))
    }
}
