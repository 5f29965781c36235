//! Starts a trial's transfers on time, and samples their receivers.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::lab::case::Case;
use crate::lab::host::Connection;
use crate::lab::statistics::Spread;
use crate::lab::syscalls::segments_received;
use crate::lab::traffic::{Load, Transfer};
use crate::units::Rate;

/// Rates are sampled every two round trips, but no more often than a thread can keep time.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

pub struct Flows<'a> {
    flows: Vec<Flow>,
    case: &'a Case,
    began: Instant,
}

/// What one flow did after the warm-up.
#[derive(Debug, Clone, Copy)]
pub struct Record {
    pub bytes: f64,
    /// Bytes a second, for as long as it ran.
    pub rate: f64,
    pub goodput_variation: Option<f64>,
    pub arrival_variation: Option<f64>,
}

struct Flow {
    ends: Connection,
    start: Duration,
    transfer: Option<Transfer>,
    /// What the warm-up delivered.
    uncounted: u64,
    last: Option<Sample>,
    goodput: Spread,
    arrivals: Spread,
}

#[derive(Clone, Copy)]
struct Sample {
    at: Instant,
    bytes: u64,
    segments: u32,
}

impl<'a> Flows<'a> {
    /// Returns at the end of the warm-up. The staggering begins again with a rival's connections.
    pub fn warm_up(case: &'a Case, connections: Vec<Connection>) -> Result<Self> {
        let (count, stagger) = case.workload.flows();
        let flow = |(ends, place)| Flow {
            ends,
            start: Duration::from(stagger) * place,
            transfer: None,
            uncounted: 0,
            last: None,
            goodput: Spread::default(),
            arrivals: Spread::default(),
        };
        let places = connections.into_iter().zip((0..count).cycle());
        let (flows, began) = (places.map(flow).collect(), Instant::now());
        let mut all = Self { flows, case, began };
        all.run_until(case.warm_up.into())?;
        all.flows
            .iter_mut()
            .for_each(|flow| flow.uncounted = flow.received());
        Ok(all)
    }

    /// Returns when the case's time is up. It `tells` the sender's and the rival's goodputs so far.
    pub fn measure(&mut self, tells: impl Fn(Duration, &[Rate])) -> Result<()> {
        let interval = Duration::from(self.case.path.rtt * 2).max(SHORTEST_INTERVAL);
        let (end, count) = (self.case.duration.into(), self.case.workload.count());
        // Hurrying after a stall would make intervals with nothing in them.
        while let Some(next) = Some(self.began.elapsed() + interval).filter(|&it| it < end) {
            self.run_until(next)?;
            self.flows.iter_mut().try_for_each(Flow::sample)?;
            let bytes = |flows: &[Flow]| flows.iter().map(Flow::received).sum::<u64>() as f64;
            let goodput = |flows| Rate::of(bytes(flows), next.into());
            tells(next, &Vec::from_iter(self.flows.chunks(count).map(goodput)));
        }
        self.run_until(end)
    }

    /// Fails if any transfer did.
    pub fn finish(self) -> Result<Vec<Record>> {
        let [warm_up, duration] = [self.case.warm_up, self.case.duration].map(Duration::from);
        let record = |flow: Flow| {
            let delivery = flow.transfer.map(Transfer::finish).transpose()?;
            let bytes = delivery.map_or(0, |all| all.bytes() - flow.uncounted) as f64;
            Ok(Record {
                bytes,
                rate: bytes / (duration - flow.start.max(warm_up)).as_secs_f64(),
                goodput_variation: flow.goodput.variation(),
                arrival_variation: flow.arrivals.variation(),
            })
        };
        self.flows.into_iter().map(record).collect()
    }

    /// Starts the flows whose turn comes before `time`, and returns then.
    fn run_until(&mut self, time: Duration) -> Result<()> {
        let began = self.began;
        let sleep_until = |time: Duration| thread::sleep(time.saturating_sub(began.elapsed()));
        loop {
            let waiting = self.flows.iter_mut();
            let waiting = waiting.filter(|flow| flow.transfer.is_none() && flow.start < time);
            let Some(flow) = waiting.min_by_key(|flow| flow.start) else {
                sleep_until(time);
                return Ok(());
            };
            sleep_until(flow.start);
            let load =
                Load::Time(Duration::from(self.case.duration).saturating_sub(began.elapsed()));
            let Connection { opener, acceptor } = &flow.ends;
            flow.transfer = Some(Transfer::start(opener, acceptor, load, fastrand::u64(..))?);
        }
    }
}

impl Flow {
    fn received(&self) -> u64 {
        let delivery = self.transfer.as_ref().map(Transfer::progress);
        delivery.map_or(0, |so_far| so_far.bytes())
    }

    fn sample(&mut self) -> Result<()> {
        if self.transfer.is_none() {
            return Ok(());
        }
        let now = Sample {
            at: Instant::now(),
            bytes: self.received(),
            segments: segments_received(&self.ends.acceptor)?,
        };
        if let Some(last) = self.last.replace(now) {
            let seconds = (now.at - last.at).as_secs_f64();
            self.goodput.add((now.bytes - last.bytes) as f64 / seconds);
            let segments = now.segments.wrapping_sub(last.segments);
            self.arrivals.add(f64::from(segments) / seconds);
        }
        Ok(())
    }
}
