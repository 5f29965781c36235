//! What a set of flows achieved, in the measures that the papers use.

use super::outcome::{FlowOutcome, Outcome, Tally};
use super::scenario::Scenario;
use crate::lab::figures::Figures;
use crate::lab::statistics::{jain, mean, median};
use crate::units::{Duration, seconds};

/// Flows have converged once their Jain index over `FAIR_ROUNDS` round trips reaches `FAIR_INDEX`.
const FAIR_INDEX: f64 = 0.95;
const FAIR_ROUNDS: u32 = 50;
/// Freed bandwidth is taken up once this share of the earlier rate arrives in `REFILL_ROUNDS`.
const REFILLED: f64 = 0.9;
const REFILL_ROUNDS: u32 = 2;

impl Figures {
    /// The figures of one group, or with `None` of all flows.
    pub fn of(scenario: &Scenario, outcome: &Outcome, group: Option<usize>) -> Self {
        let all = outcome.flows.iter();
        let set = Set {
            scenario,
            outcome,
            flows: all
                .filter(|flow| group.is_none_or(|group| flow.group == group))
                .collect(),
        };
        let each = |count: fn(&Tally) -> u64| set.flows.iter().map(move |flow| count(&flow.tally));
        let sum = |count| each(count).sum::<u64>() as f64;
        let (sent, lost) = (sum(|tally| tally.sent), sum(|tally| tally.lost));
        let longest = each(|tally| tally.max_queueing.total_micros()).max();
        let measured = seconds(scenario.duration) - seconds(scenario.warmup);
        Self {
            flows: set.flows.len(),
            goodput_mbit: sum(|tally| tally.delivered_bytes) * 8e-6 / measured,
            retransmissions: sum(|tally| tally.retransmissions),
            timeouts: sum(|tally| tally.timeouts),
            loss: lost / sent.max(1.0),
            queueing_ms: sum(|tally| tally.queueing.total_micros()) / (sent - lost).max(1.0) / 1e3,
            max_queueing_ms: longest.unwrap_or(0) as f64 / 1e3,
            jain: jain(each(|tally| tally.delivered_bytes).map(|bytes| bytes as f64)),
            variation: mean(set.flows.iter().filter_map(|flow| flow.variation)),
            convergence_s: set.convergence(),
            refill_s: set.refill(),
            completion_s: outcome.follow_up_s.or(set.completion()),
            ..Self::default()
        }
    }
}

struct Set<'a> {
    scenario: &'a Scenario,
    outcome: &'a Outcome,
    flows: Vec<&'a FlowOutcome>,
}

impl Set<'_> {
    fn convergence(&self) -> Option<f64> {
        let stayers: Vec<_> = self.stayers().collect();
        let starts = || stayers.iter().map(|flow| flow.start);
        let (first, last) = (starts().min()?, starts().max()?);
        // Every start is moved by up to a round trip, which makes no flow a latecomer.
        if last - first <= self.rtt() {
            return None;
        }
        Some(self.time_until(last, FAIR_ROUNDS, |from, to| {
            let arrived = stayers.iter().filter_map(|flow| flow.arrived(from, to));
            jain(arrived).is_some_and(|index| index >= FAIR_INDEX)
        }))
    }

    fn refill(&self) -> Option<f64> {
        self.stayers().next()?;
        let all = || self.flows.iter().copied();
        let stopped = all().filter(|flow| self.scenario.groups[flow.group].stop.is_some());
        let left = stopped.filter_map(|flow| flow.end).max()?;
        let rate = |flows: &mut dyn Iterator<Item = &FlowOutcome>, from, to| {
            let arrived = flows.filter_map(|flow| flow.arrived(from, to));
            arrived.sum::<f64>() / (to - from).max(1) as f64
        };
        let end = self.outcome.sample_at(left);
        let begin = end.saturating_sub(self.outcome.sample_at(self.rtt() * FAIR_ROUNDS));
        let before = rate(&mut all(), begin, end);
        Some(self.time_until(left, REFILL_ROUNDS, |from, to| {
            let mut others = all().filter(|flow| flow.end.is_none_or(|end| end > left));
            rate(&mut others, from, to) >= REFILLED * before
        }))
    }

    fn completion(&self) -> Option<f64> {
        let groups = &self.scenario.groups;
        let flows = self.flows.iter();
        let sized = flows.filter(|flow| groups[flow.group].size.is_some());
        median(sized.map(|flow| flow.completion.map_or(f64::INFINITY, seconds)))
    }

    /// From `since` to the beginning of the first span of `rounds` for whose samples `holds` does.
    fn time_until(
        &self,
        since: Duration,
        rounds: u32,
        holds: impl Fn(usize, usize) -> bool,
    ) -> f64 {
        let span = self.outcome.sample_at(self.rtt() * rounds).max(1);
        let samples = self.flows.first().map_or(0, |flow| flow.samples.len());
        (self.outcome.sample_at(since)..samples.saturating_sub(span))
            .find(|&from| holds(from, from + span))
            .map_or(f64::INFINITY, |from| {
                seconds(self.outcome.interval * from as u32 - since)
            })
    }

    /// The flows that want all that they can get until the run ends.
    fn stayers(&self) -> impl Iterator<Item = &FlowOutcome> {
        self.flows.iter().copied().filter(|flow| {
            let group = &self.scenario.groups[flow.group];
            flow.end.is_none() && group.size.is_none() && group.max_rate.is_none()
        })
    }

    fn rtt(&self) -> Duration {
        let rtt = |flow: &&FlowOutcome| self.scenario.rtt(&self.scenario.groups[flow.group]);
        self.flows.iter().map(rtt).max().unwrap_or_default()
    }
}
