//! Moves packets between flows and links, one event after another.

use std::sync::Arc;

use super::event_queue::EventQueue;
use super::flow::{Flow, Part, Shared};
use super::outcome::{Outcome, Ping};
use super::packet::{Owner, Packet};
use super::scenario::{HEADERS, Route, Scenario};
use crate::lab::link::Link;
use crate::lab::path::Path;
use crate::lab::statistics::median;
use crate::lab::transfers::FollowUp;
use crate::tcp::{Pacing, SharedLink};
use crate::units::{Duration, Instant, seconds};
use crate::wire::Segment;

/// How many times a run looks at its flows, after the look at time zero.
pub(super) const SAMPLES: u32 = 1000;

/// A connection of the follow-up that takes longer counts as one that never ends.
const LONGEST_FOLLOW_UP: Duration = Duration::from_secs(3600);

/// What happens at a time that is known from the start.
#[derive(Debug, Clone, Copy)]
enum Milestone<'a> {
    Change { link: usize, path: &'a Path },
    WarmedUp,
    Sample,
}

const PARTS: [Part; 4] = [Part::Access, Part::Beyond, Part::Sender, Part::Receiver];

struct Engine {
    now: Instant,
    events: EventQueue,
    /// Link `n` is hop `2n` outbound and hop `2n + 1` inbound.
    hops: Vec<Link<Packet>>,
    flows: Vec<Flow>,
    shared: Vec<Shared>,
    seeds: fastrand::Rng,
    packets: u64,
    pings: Vec<Ping>,
}

impl Scenario {
    /// The same seed gives the same outcome.
    pub fn run(&self, seed: u64) -> Outcome {
        self.run_watched(seed, || {})
    }

    /// Calls `on_sample` at each of the [`SAMPLES`] and at the start.
    pub(super) fn run_watched(&self, seed: u64, mut on_sample: impl FnMut()) -> Outcome {
        let interval = (self.duration / SAMPLES).max(Duration::from_micros(1));
        let mut engine = Engine::new(&self.with_downloads(), seed);
        for (time, milestone) in self.milestones(interval) {
            engine.run_until(Instant::ZERO + time);
            match milestone {
                Milestone::Change { link, path } => {
                    engine.hops[2 * link].change(path.outbound());
                    engine.hops[2 * link + 1].change(path.inbound());
                }
                Milestone::WarmedUp => {
                    let now = engine.now;
                    engine.flows.iter_mut().for_each(|flow| flow.forget(now));
                }
                Milestone::Sample => {
                    engine.flows.iter_mut().for_each(Flow::sample);
                    if self.pings {
                        engine.forward(0, Packet::new(Segment::default(), Owner::Ping(engine.now)));
                    }
                    on_sample();
                }
            }
        }
        let end = Instant::ZERO + self.duration;
        engine.run_until(end);
        let own = engine
            .flows
            .iter_mut()
            .filter(|it| it.group < self.groups.len());
        let flows = own.map(|flow| flow.finish(end)).collect();
        let plans = self
            .follow_up
            .iter()
            .flat_map(|it| vec![it; it.connections]);
        Outcome {
            flows,
            follow_up_s: median(plans.map(|plan| engine.follow_up(self, plan))),
            interval,
            packets: engine.packets,
            pings: engine.pings,
        }
    }

    fn milestones(&self, interval: Duration) -> Vec<(Duration, Milestone<'_>)> {
        let mut all = vec![(self.warmup, Milestone::WarmedUp)];
        all.extend((0..=SAMPLES).map(|index| (interval * index, Milestone::Sample)));
        for (link, bottleneck) in self.links.iter().enumerate() {
            let changes = bottleneck.changes.iter();
            all.extend(changes.map(|(at, path)| (*at, Milestone::Change { link, path })));
        }
        all.retain(|&(at, _)| at <= self.duration);
        all.sort_by_key(|&(at, _)| at);
        all
    }
}

impl Engine {
    fn new(scenario: &Scenario, seed: u64) -> Self {
        let mut seeds = fastrand::Rng::with_seed(seed);
        let mut hops = Vec::new();
        for link in &scenario.links {
            hops.push(Link::new(link.path.outbound(), seeds.u64(..)));
            hops.push(Link::new(link.path.inbound(), seeds.u64(..)));
        }
        let (mut flows, mut shared, mut uplink) = (Vec::new(), Vec::new(), None);
        let inward = Arc::new(SharedLink::new(Pacing::Inward, None));
        for (group, plan) in scenario.groups.iter().enumerate() {
            let link = Pacing::of(&plan.algorithm, plan.shared_bottleneck, false).map(|pacing| {
                let make = |rate| Arc::new(SharedLink::new(pacing.clone(), rate));
                match pacing {
                    Pacing::Fixed => make(plan.max_rate.or(Some(scenario.narrowest(plan)))),
                    _ => Arc::clone(uplink.get_or_insert_with(|| make(None))),
                }
            });
            let (remote, links) = (Arc::default(), [link, plan.managed.then(|| inward.clone())]);
            shared.push(Shared { remote, links });
            let flow = |due| Flow::new(scenario, group, due, seeds.u64(..), &shared[group]);
            flows.extend((0..plan.count).map(|it| plan.start_of(it)).map(flow));
        }
        let later = scenario.follow_up.as_ref().map_or(0, |it| it.connections);
        let mut engine = Self {
            now: Instant::ZERO,
            events: EventQueue::new(hops.len() + PARTS.len() * (flows.len() + later)),
            hops,
            flows,
            shared,
            seeds,
            packets: 0,
            pings: Vec::new(),
        };
        for flow in 0..engine.flows.len() {
            engine.schedule(flow, Part::Sender);
        }
        engine
    }

    /// Runs one connection, and returns the seconds from its SYN to its last byte.
    fn follow_up(&mut self, scenario: &Scenario, plan: &FollowUp) -> f64 {
        // The flow starts where a real one has had its handshake, and perhaps a first request.
        let opening = scenario.rtt(&scenario.groups[0]) * (2 + u32::from(plan.is_fetched())) / 2;
        let index = self.flows.len();
        let due = self.flows[index - 1].completed.unwrap_or(self.now) + plan.pause + opening;
        let seed = self.seeds.u64(..);
        let mut flow = Flow::new(scenario, 0, due - Instant::ZERO, seed, &self.shared[0]);
        flow.source.ends = plan.reply_ends();
        self.flows.push(flow);
        self.schedule(index, Part::Sender);
        while self.flows[index].completed.is_none() && self.now < due + LONGEST_FOLLOW_UP {
            self.run_until(self.now + plan.pause);
        }
        let flow = &self.flows[index];
        let time = |end| seconds(opening + (end - flow.source.start));
        flow.completed.map_or(f64::INFINITY, time)
    }

    fn run_until(&mut self, end: Instant) {
        while let Some((at, slot)) = self.events.first().filter(|&(at, _)| at < end) {
            self.now = self.now.max(at);
            let Some(slot) = slot.checked_sub(self.hops.len()) else {
                self.leave_hop(slot);
                continue;
            };
            let flow = slot / PARTS.len();
            match PARTS[slot % PARTS.len()] {
                Part::Access => self.leave_access(flow),
                Part::Beyond => self.arrive(flow),
                Part::Sender => self.transmit(flow),
                Part::Receiver => self.acknowledge(flow),
            }
        }
        self.now = end;
    }

    fn leave_hop(&mut self, hop: usize) {
        let link = &mut self.hops[hop];
        let packet = link.receive(self.now);
        self.events.set(hop, link.next_arrival());
        if let Some(packet) = packet {
            let is_outbound = hop.is_multiple_of(2);
            self.forward(hop / 2 + usize::from(is_outbound), packet);
        }
    }

    fn leave_access(&mut self, flow: usize) {
        while let Some(segment) = self.flows[flow].access.pop(self.now) {
            self.packets += 1;
            self.flows[flow].tally.sent += 1;
            let packet = Packet::new(segment, Owner::Flow(flow as u32));
            self.forward(self.flows[flow].route.from, packet);
        }
        self.schedule(flow, Part::Access);
    }

    fn transmit(&mut self, flow: usize) {
        self.flows[flow].transmit(self.now);
        self.schedule(flow, Part::Access);
        self.schedule(flow, Part::Sender);
    }

    fn acknowledge(&mut self, flow: usize) {
        if let Some(segment) = self.flows[flow].acknowledge(self.now) {
            let packet = Packet::new(segment, Owner::Flow(flow as u32));
            self.forward(self.flows[flow].route.to, packet.returning());
        }
        self.schedule(flow, Part::Receiver);
    }

    /// Passes on a packet that has reached `router`.
    fn forward(&mut self, router: usize, packet: Packet) {
        let Route { from, to } = match packet.owner {
            Owner::Flow(flow) => self.flows[flow as usize].route,
            Owner::Ping(_) => Route {
                from: 0,
                to: self.hops.len() / 2,
            },
        };
        let goal = if packet.is_ack { from } else { to };
        if goal == router {
            return match packet.owner {
                Owner::Flow(flow) => self.deliver(flow as usize, &packet),
                Owner::Ping(sent) if packet.is_ack => self.pings.push(Ping {
                    sent: sent - Instant::ZERO,
                    rtt: self.now - sent,
                }),
                Owner::Ping(_) => self.forward(router, packet.returning()),
            };
        }
        let hop = 2 * router - usize::from(goal < router);
        let fate = self.hops[hop].send(self.now, packet, (packet.segment.len + HEADERS) as usize);
        if let (Owner::Flow(flow), false) = (packet.owner, packet.is_ack) {
            self.flows[flow as usize].record(fate);
        }
        self.events.set(hop, self.hops[hop].next_arrival());
    }

    fn deliver(&mut self, flow: usize, packet: &Packet) {
        if packet.is_ack {
            self.flows[flow].on_ack(self.now, &packet.segment);
            self.transmit(flow);
        } else if self.flows[flow].beyond.delay > Duration::ZERO {
            self.flows[flow].beyond.push(self.now, packet.segment);
            self.schedule(flow, Part::Beyond);
        } else {
            self.flows[flow].on_data(self.now, &packet.segment);
            self.acknowledge(flow);
        }
    }

    fn arrive(&mut self, flow: usize) {
        while let Some(segment) = self.flows[flow].beyond.pop(self.now) {
            self.flows[flow].on_data(self.now, &segment);
            self.acknowledge(flow);
        }
        self.schedule(flow, Part::Beyond);
    }

    fn schedule(&mut self, flow: usize, part: Part) {
        let at = self.flows[flow].deadline(part);
        let slot = self.hops.len() + PARTS.len() * flow + part as usize;
        self.events.set(slot, at);
    }
}
