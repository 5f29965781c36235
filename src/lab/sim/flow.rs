//! One connection: a sending leg, a receiving leg, and the line from the sender to its first link.

use std::collections::VecDeque;
use std::sync::Arc;

use super::outcome::{FlowOutcome, Sample, Tally, Variation};
use super::scenario::{Group, Route, Scenario};
use super::source::Source;
use crate::congestion::Algorithm;
use crate::path::HostEntry;
use crate::relay::WindowAutotuner;
use crate::tcp::{Admission, FRESH_WINDOW, Leg, Offset, Priority, Setup, SharedLink, earliest};
use crate::units::{Duration, Instant};
use crate::wire::{Segment, Timestamp};

/// Where both directions' sequence numbers begin.
const ORIGIN: Offset = 1 << 33;
/// The largest window that TCP can express, so that the receiver is never the limit.
const WINDOW_SCALE: u8 = 14;
const WINDOW: u64 = (u16::MAX as u64) << WINDOW_SCALE;
/// That of a Linux host with 32 MiB of buffer, which a gateway inherits.
const HOST_WINDOW_SCALE: u8 = 10;
/// What the gateway hands to segmentation offload at once.
const MAX_BURST: u32 = 65_400;
/// Linux's least delay for an ACK.
const ACK_DELAY: Duration = Duration::from_millis(40);
const MAX_JITTER: Duration = Duration::from_millis(10);

#[derive(Debug)]
pub struct Flow {
    pub route: Route,
    pub group: usize,
    pub source: Source,
    source_wakes: Option<Instant>,
    /// Until the flow starts and looks it up.
    remote: Option<Arc<HostEntry>>,
    sending: Leg,
    receiving: Leg,
    /// A gateway has one. A host's window is never the limit.
    autotuner: Option<WindowAutotuner>,
    /// One of the two makes up the flow's own RTT. A shared link is the gateway's own, so its flows
    /// have their extra delay beyond the last link.
    pub access: DelayLine,
    pub beyond: DelayLine,
    /// Up to one packet's time at the bottleneck. Without it, the phase in which flows' packets
    /// reach a full drop-tail queue decides who loses (Floyd and Jacobson, 1992).
    jitter: Duration,
    random: fastrand::Rng,
    pub tally: Tally,
    variation: Variation,
    /// Payload that has reached the receiver, in order or not.
    arrived: u64,
    pub completed: Option<Instant>,
    samples: Vec<Sample>,
}

/// What the gateways keep for all flows of a group.
#[derive(Debug)]
pub struct Shared {
    pub remote: Arc<HostEntry>,
    /// The sender's link, and the receiver's.
    pub links: [Option<Arc<SharedLink>>; 2],
}

/// The parts of a flow that keep a time in the event queue, after those of the hops.
#[derive(Debug, Clone, Copy)]
pub enum Part {
    Access,
    Beyond,
    Sender,
    Receiver,
}

#[derive(Debug)]
pub struct DelayLine {
    pub delay: Duration,
    segments: VecDeque<(Instant, Segment)>,
}

impl Flow {
    /// A flow of the scenario's group number `group`, which is `due` to start then.
    pub fn new(
        scenario: &Scenario,
        group: usize,
        due: Duration,
        seed: u64,
        shared: &Shared,
    ) -> Self {
        let [link, inward] = shared.links.each_ref().map(Option::as_ref);
        let plan = &scenario.groups[group];
        let mut random = fastrand::Rng::with_seed(seed);
        let rtt = scenario.rtt(plan);
        // Flows that began in the same microsecond would stay in step.
        let offset = Duration::from_micros(random.u64(..=rtt.total_micros()));
        let start = Instant::ZERO + due + offset;
        let setup = setup(plan, start, scenario.mss, rtt);
        let packet_time = scenario.frame() * 8_000_000 / scenario.narrowest(plan).bits_per_second();
        let mut sending = Leg::new(start, &setup, plan.algorithm.controller());
        if let Some(link) = link {
            sending.sender.join(Arc::clone(link));
        }
        if !plan.paced {
            sending.sender.stop_pacing();
        }
        let mut receiving = Leg::new(start, &setup, Algorithm::reno().controller());
        // Then the TSval of the start would have arrived.
        receiving.receive_through(start + rtt - scenario.links_rtt(plan) / 2, inward);
        if plan.background {
            sending.set_priority(Priority::Background);
            receiving.set_priority(Priority::Background);
        }
        let extra = rtt - scenario.links_rtt(plan);
        let beyond_delay = link.map_or(Duration::ZERO, |_| extra);
        let line = |delay| DelayLine {
            delay,
            segments: VecDeque::new(),
        };
        Self {
            route: scenario.route(plan),
            group,
            source: Source::new(plan, start, scenario.mss),
            source_wakes: Some(start),
            remote: Some(shared.remote.clone()),
            sending,
            receiving,
            autotuner: inward.map(|_| WindowAutotuner::new(start, ORIGIN)),
            access: line(extra - beyond_delay),
            beyond: line(beyond_delay),
            jitter: Duration::from_micros(packet_time).min(MAX_JITTER),
            random,
            tally: Tally::default(),
            variation: Variation::new(start, rtt * 2),
            arrived: 0,
            completed: None,
            samples: Vec::new(),
        }
    }

    pub fn on_ack(&mut self, now: Instant, segment: &Segment) {
        take_in(&mut self.sending, now, segment);
    }

    /// Runs the sender's timers, and puts all that it may send on the access line.
    pub fn transmit(&mut self, now: Instant) {
        self.sending.set_clock(tsval(now));
        let sender = &mut self.sending.sender;
        if let Some(remote) = self.remote.take() {
            sender.recall(|| remote);
        }
        let supplied;
        let acked = sender.acked() - ORIGIN;
        (supplied, self.source_wakes) = self.source.supply(now, acked, sender.next() - ORIGIN);
        sender.offer(ORIGIN + supplied, false);
        while let Some(emission) = self.sending.poll_data(now) {
            let (burst, mss) = (emission.segment, emission.mss);
            for offset in (0..burst.len.max(1)).step_by(mss as usize) {
                let segment = Segment {
                    seq: burst.seq + offset as usize,
                    len: mss.min(burst.len - offset),
                    ..burst
                };
                let jitter = Duration::from_micros(self.random.u64(..=self.jitter.total_micros()));
                self.access.push(now + jitter, segment);
            }
        }
        // An ACK that was overtaken draws a challenge ACK, which the receiver would only ignore.
        self.sending.poll_ack(now);
        // Sending has made room in the backlog, so the source has more to come.
        let sent = self.sending.sender.next() - ORIGIN;
        if sent == supplied {
            self.source_wakes = self.source.supply(now, acked, sent).1;
        }
    }

    /// When `part` next has something to do.
    pub fn deadline(&self, part: Part) -> Option<Instant> {
        match part {
            Part::Access => Some(self.access.segments.front()?.0),
            Part::Beyond => Some(self.beyond.segments.front()?.0),
            Part::Sender => earliest([self.sending.deadline(), self.source_wakes]),
            Part::Receiver => earliest([self.receiving.deadline(), self.receiving.next_turn()]),
        }
    }

    /// Notes how long a data segment waited in a link's queue, or that the link lost it.
    pub fn record(&mut self, waited: Option<Duration>) {
        self.tally.lost += u64::from(waited.is_none());
        self.tally.queueing += waited.unwrap_or_default();
        self.tally.max_queueing = self.tally.max_queueing.max(waited.unwrap_or_default());
    }

    pub fn on_data(&mut self, now: Instant, segment: &Segment) {
        let before = self.receiving.receiver.next();
        let fresh = take_in(&mut self.receiving, now, segment);
        let next = self.receiving.receiver.next();
        self.arrived += fresh;
        self.tally.delivered_bytes += next - before;
        if self.ended().is_none_or(|end| now < end) {
            self.variation.add(now, fresh);
        }
        if self.source.ends.last() == Some(&(next - ORIGIN)) {
            self.completed.get_or_insert(now);
        } else if self.source.ends.contains(&(next - ORIGIN)) {
            self.receiving.receiver.ack_by(now);
        }
    }

    pub fn acknowledge(&mut self, now: Instant) -> Option<Segment> {
        let leg = &mut self.receiving;
        let next = leg.receiver.next();
        let tune = |it: &mut WindowAutotuner| it.update(now, next, leg).max(FRESH_WINDOW);
        let window = self.autotuner.as_mut().map_or(WINDOW, tune);
        leg.offer_window(now, (next + window).max(leg.receiver.edge()), false);
        leg.set_clock(tsval(now));
        Some(self.receiving.poll_ack(now)?.segment)
    }

    /// The warm-up is over.
    pub fn forget(&mut self, now: Instant) {
        self.sending.sender.take_counters();
        self.tally = Tally::default();
        self.variation.restart(now);
    }

    pub fn sample(&mut self) {
        let controller = self.sending.sender.controller();
        self.samples.push(Sample {
            arrived_bytes: self.arrived,
            window: self.sending.sender.window() as f32,
            increase: controller.internals().increase.map(|value| value as f32),
        });
    }

    /// It sends nothing new from now on.
    pub fn finish(&mut self, now: Instant) -> FlowOutcome {
        let counters = self.sending.sender.take_counters();
        let ended = self.ended().filter(|&end| end < now);
        let since_zero = |at: Instant| at - Instant::ZERO;
        self.variation.add(ended.unwrap_or(now), 0);
        self.source.stop = Some(now);
        FlowOutcome {
            group: self.group,
            start: since_zero(self.source.start),
            end: ended.map(since_zero),
            completion: self.completed.map(|at| at - self.source.start),
            tally: Tally {
                retransmissions: counters.retransmitted_segments,
                timeouts: counters.timeouts,
                ..self.tally
            },
            variation: self.variation.coefficient(),
            samples: std::mem::take(&mut self.samples),
        }
    }

    fn ended(&self) -> Option<Instant> {
        earliest([self.source.stop, self.completed])
    }
}

impl DelayLine {
    pub fn push(&mut self, now: Instant, segment: Segment) {
        self.segments.push_back((now + self.delay, segment));
    }

    pub fn pop(&mut self, now: Instant) -> Option<Segment> {
        Some(self.segments.pop_front_if(|(at, _)| *at <= now)?.1)
    }
}

/// The hosts' clocks tick every millisecond, as Linux's do.
fn tsval(now: Instant) -> u32 {
    now.total_millis() as u32 + 1
}

fn setup(plan: &Group, start: Instant, mss: u32, rtt: Duration) -> Setup {
    let (window, scale) = match plan.managed {
        true => (FRESH_WINDOW, HOST_WINDOW_SCALE),
        false => (WINDOW, WINDOW_SCALE),
    };
    Setup {
        send_start: ORIGIN,
        send_window: window,
        send_scale: scale,
        receive_start: ORIGIN,
        receive_window: window,
        receive_scale: scale,
        mss,
        max_burst: MAX_BURST,
        sack: plan.sack,
        ecn: plan.ecn.unwrap_or(plan.algorithm.needs_ecn()),
        timestamp: plan.timestamps.then_some(Timestamp {
            value: tsval(start),
            echo: tsval(start),
        }),
        rtt: Some(rtt),
        ack_delay: ACK_DELAY * u32::from(plan.delayed_acks),
    }
}

/// Returns the payload bytes that the leg wanted.
fn take_in(leg: &mut Leg, now: Instant, segment: &Segment) -> u64 {
    match leg.admit(now, segment) {
        Admission::Acceptable(arrival) => {
            leg.accept(now, segment, &arrival, segment.len);
            return arrival.wanted.end - arrival.wanted.start;
        }
        Admission::Probe => leg.receiver.ack_by(now),
        Admission::Reset | Admission::AcksUnsent { .. } | Admission::Refused => {}
    }
    0
}
