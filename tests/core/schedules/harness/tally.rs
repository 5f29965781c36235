//! What has come of some schedules, with the verdicts on safety and liveness kept apart.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::iter::Sum;

use super::Gap;
use super::connection::{Connection, Fate, Loss};

/// The seeds that the report lists for each kind of failure.
const SEEDS_SHOWN: usize = 8;

/// A breach of safety. It ends its schedule.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Violation {
    /// A host accepted a byte of another connection, or one out of its place.
    ForeignByte,
    /// A stream ended cleanly before it was whole.
    EarlyEof,
    /// The relay panicked in a flow.
    Fault,
    Panic,
    /// A successor could not use the journal.
    TornState,
    /// Time stood still, or the frames never came to rest.
    Spinning,
    MemoryKept,
}

#[derive(Debug, Default)]
pub struct Tally {
    pub whole: u64,
    /// Those among them that were opened during a gap.
    pub whole_from_gap: u64,
    pub relays: RelayTotals,
    schedules: u64,
    aborted: u64,
    lost_with_excuse: u64,
    lost_without_excuse: u64,
    /// The schedules in which a new receiver stood within held bytes after a gap of this kind.
    overlaps: BTreeMap<Gap, u64>,
    violations: Failures<Violation>,
    losses: Failures<Loss>,
}

/// Seeds, by what went wrong and by the gap during which the connection was opened.
type Failures<T> = BTreeMap<(T, Option<Gap>), BTreeSet<u64>>;

#[derive(Debug, Clone, Copy, Default)]
pub struct RelayTotals {
    pub rescued_bytes: u64,
    pub deaths_in_recovery: u64,
    pub journal_shortages: u64,
    pub memory_shortages: u64,
}

impl Tally {
    pub fn of_safe_schedule() -> Self {
        Self {
            schedules: 1,
            ..Self::default()
        }
    }

    pub fn of_violation(seed: u64, violation: Violation, gap: Option<Gap>) -> Self {
        Self {
            violations: [((violation, gap), [seed].into())].into(),
            ..Self::of_safe_schedule()
        }
    }

    /// A connection has no fate if a violation has cut its schedule short.
    pub fn count(&mut self, seed: u64, connection: &Connection) {
        match connection.fate() {
            None => {}
            Some(Fate::Whole) => {
                self.whole += 1;
                self.whole_from_gap += u64::from(connection.gap.is_some());
            }
            Some(Fate::Aborted) => self.aborted += 1,
            Some(Fate::Lost {
                is_excused: true, ..
            }) => self.lost_with_excuse += 1,
            Some(Fate::Lost { how, .. }) => {
                self.lost_without_excuse += 1;
                self.losses
                    .entry((how, connection.gap))
                    .or_default()
                    .insert(seed);
            }
        }
    }

    /// For the tally of a single schedule.
    pub fn note_overlap(&mut self, gap: Gap) {
        self.overlaps.insert(gap, 1);
    }

    pub fn overlaps(&self, gap: Gap) -> u64 {
        self.overlaps.get(&gap).copied().unwrap_or(0)
    }

    pub fn is_safe(&self) -> bool {
        self.violations.is_empty()
    }

    /// The connections that were lost without excuse, for each schedule.
    pub fn loss_rate(&self) -> f64 {
        self.lost_without_excuse as f64 / self.schedules.max(1) as f64
    }
}

impl Sum for Tally {
    fn sum<I: Iterator<Item = Self>>(tallies: I) -> Self {
        let mut sum = Self::default();
        for more in tallies {
            sum.schedules += more.schedules;
            sum.whole += more.whole;
            sum.whole_from_gap += more.whole_from_gap;
            sum.aborted += more.aborted;
            sum.lost_with_excuse += more.lost_with_excuse;
            sum.lost_without_excuse += more.lost_without_excuse;
            sum.relays.rescued_bytes += more.relays.rescued_bytes;
            sum.relays.deaths_in_recovery += more.relays.deaths_in_recovery;
            sum.relays.journal_shortages += more.relays.journal_shortages;
            sum.relays.memory_shortages += more.relays.memory_shortages;
            for (gap, count) in more.overlaps {
                *sum.overlaps.entry(gap).or_default() += count;
            }
            for (kind, seeds) in more.violations {
                sum.violations.entry(kind).or_default().extend(seeds);
            }
            for (kind, seeds) in more.losses {
                sum.losses.entry(kind).or_default().extend(seeds);
            }
        }
        sum
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} schedules", self.schedules)?;
        writeln!(
            f,
            "connections: {} whole ({} opened in a gap), {} aborted, {} lost with excuse, {} without",
            self.whole,
            self.whole_from_gap,
            self.aborted,
            self.lost_with_excuse,
            self.lost_without_excuse,
        )?;
        write!(
            f,
            "schedules with a new receiver within held bytes after a gap:"
        )?;
        for gap in [Gap::Crash, Gap::Freeze, Gap::Detour, Gap::Stop] {
            write!(f, " {gap:?} {}", self.overlaps(gap))?;
        }
        writeln!(
            f,
            "\ngateways: {} bytes rescued, {} deaths in recovery, {} shortages of room, {} of memory",
            self.relays.rescued_bytes,
            self.relays.deaths_in_recovery,
            self.relays.journal_shortages,
            self.relays.memory_shortages,
        )?;
        write_verdict(f, "safety", &self.violations)?;
        write_verdict(f, "liveness", &self.losses)
    }
}

fn write_verdict<T: fmt::Debug>(
    f: &mut fmt::Formatter<'_>,
    name: &str,
    failures: &Failures<T>,
) -> fmt::Result {
    match BTreeSet::from_iter(failures.values().flatten()).len() {
        0 => writeln!(f, "{name}: passed")?,
        count => writeln!(f, "{name}: FAILED in {count} schedules")?,
    }
    for ((what, gap), seeds) in failures {
        let when = gap.map_or(String::new(), |gap| format!(", opened in a {gap:?}"));
        let first = Vec::from_iter(seeds.iter().take(SEEDS_SHOWN));
        writeln!(f, "  {what:?}{when}: {}, such as {first:?}", seeds.len())?;
    }
    Ok(())
}
