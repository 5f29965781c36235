//! How long a destination's transfers have taken, by group and by size.

use std::collections::BTreeMap;

use derive_more::AddAssign;
use smart_default::SmartDefault;

use super::histogram::Histogram;
use crate::label::labelled;
use crate::units::{Duration, seconds};

/// The most bytes of each class, and its label. Within a factor of four, the mean times of a few
/// dozen transfers can be compared.
const CLASSES: [(u64, &str); 6] = [
    (16 << 10, "16KiB"),
    (64 << 10, "64KiB"),
    (256 << 10, "256KiB"),
    (1 << 20, "1MiB"),
    (4 << 20, "4MiB"),
    (16 << 20, "16MiB"),
];
/// A longer transfer counts in pieces, so that an endless one counts too.
pub const PIECE: u64 = CLASSES[CLASSES.len() - 1].0;
/// The first so many classes are compared by their mean times, which round trips decide. The
/// others are compared by their times for a byte.
const SMALL_CLASSES: usize = 2;
/// A class counts once each group has this many transfers in it.
const LEAST_TRANSFERS: u64 = 10;
const SECONDS: &[f64] = &[0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Transfer {
    pub bytes: u64,
    pub time: Duration,
}

labelled! {
    Group {
        Accelerated = "accelerated",
        Control = "control",
    }
}

/// One group's transfers of one size class.
#[derive(Debug, Clone, SmartDefault, PartialEq, AddAssign)]
pub struct ClassTimes {
    #[default(Histogram::new(SECONDS))]
    pub seconds: Histogram,
    pub bytes: u64,
}

/// A class appears with its first transfer.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TransferTimes(BTreeMap<(Group, usize), ClassTimes>);

/// Sums over the size classes in which both groups can be compared.
#[derive(Debug, Clone, Copy, Default, PartialEq, AddAssign)]
pub struct Comparison {
    /// The time that the accelerated transfers took, and would have taken at the control group's speed.
    pub seconds: f64,
    pub seconds_unaided: f64,
    pub accelerated: u64,
    pub control: u64,
}

impl Comparison {
    pub fn speed_up(&self) -> Option<f64> {
        Some(self.seconds_unaided / self.seconds).filter(|it| it.is_normal())
    }
}

impl TransferTimes {
    /// Each with the label of its size class.
    pub fn iter(&self) -> impl Iterator<Item = (Group, &'static str, &ClassTimes)> {
        let classes = self.0.iter();
        classes.map(|(&(group, class), times)| (group, CLASSES[class].1, times))
    }

    pub fn compare(&self) -> Comparison {
        let mut sum = Comparison::default();
        for class in 0..CLASSES.len() {
            let times = Group::ALL.map(|group| self.0.get(&(group, class)));
            let enough = times.map(|it| it.filter(|it| it.seconds.count() >= LEAST_TRANSFERS));
            let [Some(own), Some(control)] = enough else {
                continue;
            };
            let work = |it: &ClassTimes| match class < SMALL_CLASSES {
                true => it.seconds.count() as f64,
                false => it.bytes as f64,
            };
            sum += Comparison {
                seconds: own.seconds.sum,
                seconds_unaided: control.seconds.sum * work(own) / work(control),
                accelerated: own.seconds.count(),
                control: control.seconds.count(),
            };
        }
        sum
    }

    pub fn observe(&mut self, group: Group, transfer: Transfer) {
        let class = CLASSES.partition_point(|&(most, _)| most < transfer.bytes.min(PIECE));
        let times = self.0.entry((group, class)).or_default();
        times.seconds.observe(seconds(transfer.time));
        times.bytes += transfer.bytes;
    }
}

impl std::ops::AddAssign for TransferTimes {
    fn add_assign(&mut self, more: Self) {
        for (key, more) in more.0 {
            *self.0.entry(key).or_default() += more;
        }
    }
}
