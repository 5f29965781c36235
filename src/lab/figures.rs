//! What a run yields on either engine, and how repeated runs become one row.

use super::statistics::{jain, mean, median};
use super::transfers::Completion;
use crate::units::{Duration, seconds};

/// A run in which more of the packets were late says more about the machine than about the path.
const TOLERATED_LATE: f64 = 0.02;

/// A measure that does not apply is `None` or zero. A time that the run did not last for is infinite.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Figures {
    pub flows: usize,
    /// Of all the flows together, over the whole run after the warm-up.
    pub goodput_mbit: f64,
    pub rival_mbit: Option<f64>,
    /// The two directions of a site.
    pub up_mbit: Option<f64>,
    pub down_mbit: Option<f64>,
    pub retransmissions: f64,
    pub timeouts: f64,
    /// The share of data segments that the network lost.
    pub loss: f64,
    /// The emulator's counts of packets. Like its queueing, they cover a rival's too.
    pub random_drops: f64,
    pub queue_drops: f64,
    pub marks: f64,
    pub queueing_ms: f64,
    pub max_queueing_ms: f64,
    /// What a ping takes longer than on the idle link: the median, and the 95th percentile.
    pub added_ms: Option<f64>,
    pub added_p95_ms: Option<f64>,
    pub jain: Option<f64>,
    /// The mean of the flows' coefficients of variation, as segments arrive.
    pub variation: Option<f64>,
    /// The same for bytes in order. A hole holds back all that follows it, so this rises with every loss.
    pub goodput_variation: Option<f64>,
    /// From the last of several starts until the flows share fairly.
    pub convergence_s: Option<f64>,
    /// From the last `stop` until the flows that stay have the rate that all had before.
    pub refill_s: Option<f64>,
    /// The median over the transfers that have a size, or over the pages.
    pub completion_s: Option<f64>,
    /// The share of packets that the emulator delivered late.
    pub late: f64,
}

/// One run of a case.
#[derive(Debug, Clone, Default)]
pub struct Run {
    pub figures: Figures,
    /// Of the transfers that arrived at random after the warm-up.
    pub completions: Vec<Completion>,
}

/// All runs of a case.
#[derive(Debug, Clone)]
pub struct Summary {
    pub medians: Figures,
    /// The runs that count, their lowest and highest goodput, and all their transfers.
    pub runs: usize,
    pub goodput_range: [f64; 2],
    pub completions: Vec<Completion>,
}

impl Figures {
    /// From each flow's goodput in Mbit/s, and the round trips of the pings that came back.
    pub fn of_site(
        uploads: &[f64],
        downloads: &[f64],
        idle: &[Duration],
        loaded: &[Duration],
    ) -> Self {
        let total = |flows: &[f64]| flows.iter().copied().reduce(|a, b| a + b);
        let millis = |pings: &[Duration]| Vec::from_iter(pings.iter().map(|&it| seconds(it) * 1e3));
        let (idle, mut loaded) = (median(millis(idle)), millis(loaded));
        loaded.sort_by(f64::total_cmp);
        let added =
            |percent: usize| Some((loaded.get(loaded.len() * percent / 100)? - idle?).max(0.0));
        Self {
            up_mbit: total(uploads),
            down_mbit: total(downloads),
            jain: jain(downloads.iter().copied()),
            added_ms: added(50),
            added_p95_ms: added(95),
            ..Self::default()
        }
    }

    pub fn is_late(&self) -> bool {
        self.late > TOLERATED_LATE
    }

    pub fn rival_share(&self) -> Option<f64> {
        self.rival_mbit
            .map(|mbit| mbit / (mbit + self.goodput_mbit))
    }

    pub fn medians(runs: &[Self]) -> Self {
        Self::combine(runs, median)
    }

    /// The times that may be infinite are still medians.
    pub fn means(runs: &[Self]) -> Self {
        Self::combine(runs, mean)
    }

    fn combine(runs: &[Self], centre: fn(Vec<f64>) -> Option<f64>) -> Self {
        let mut all = runs.first().copied().unwrap_or_default();
        macro_rules! set {
            ($centre:ident: $($field:ident),*) => {$(
                let values = runs.iter().filter_map(|run| Option::from(run.$field));
                all.$field = $centre(values.collect::<Vec<f64>>()).map_or(all.$field, Into::into);
            )*};
        }
        set! { centre: goodput_mbit, rival_mbit, up_mbit, down_mbit, retransmissions, timeouts }
        set! { centre: loss, random_drops, queue_drops, marks, queueing_ms, max_queueing_ms }
        set! { centre: added_ms, added_p95_ms, jain, variation, goodput_variation, late }
        set! { median: convergence_s, refill_s, completion_s }
        all
    }
}

impl Summary {
    /// Late runs count only if there are no others.
    pub fn of<'a>(runs: impl IntoIterator<Item = &'a Run>) -> Option<Self> {
        let mut runs = Vec::from_iter(runs);
        let all_late = runs.iter().all(|run| run.figures.is_late());
        runs.retain(|run| all_late || !run.figures.is_late());
        let figures = Vec::from_iter(runs.iter().map(|run| run.figures));
        let goodputs = || figures.iter().map(|it| it.goodput_mbit);
        Some(Self {
            medians: Figures::medians(&figures),
            runs: runs.len(),
            goodput_range: [goodputs().reduce(f64::min)?, goodputs().reduce(f64::max)?],
            completions: runs.iter().flat_map(|it| it.completions.clone()).collect(),
        })
    }
}
