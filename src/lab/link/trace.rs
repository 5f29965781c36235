//! A link's capacity and delay over time: recorded in Mahimahi's formats, or made up.

use anyhow::{Result, bail, ensure};

use super::FULL_FRAME;
use crate::units::{Duration, Instant, Rate};

/// A trace's times go up to a day.
const LATEST_MS: u64 = 86_400_000;
/// A line of a delay file lasts this long.
const DELAY_STEP: Duration = Duration::from_millis(10);
const LONGEST_DELAY_MS: u64 = 10_000;
/// A made-up trace repeats after this many milliseconds.
const FADING_PERIOD_MS: u64 = 60_000;
/// A fading rate holds for this many milliseconds, and then keeps this much of its distance from
/// the mean. Together they make a fade last about a second, as a moving phone's do.
const FADING_STEP: (u64, f64) = (100, 0.9);

const EMPTY: &str = "holds no time above 0; write one number of milliseconds on each line";

/// The moments at which a link may send. It repeats after its last one.
#[derive(Clone, PartialEq, Eq, derive_more::Debug)]
#[debug("a trace of {}", self.mean_rate())]
pub struct CapacityTrace {
    /// Each millisecond in which anything may leave, with the bytes that may have left by its end.
    steps: Vec<(u64, u64)>,
}

impl CapacityTrace {
    /// Each line is a time in milliseconds at which one full packet may leave.
    pub fn parse(text: &str) -> Result<Self> {
        let mut trace = Self { steps: Vec::new() };
        for entry in milliseconds(text, LATEST_MS) {
            let (line, at) = entry?;
            ensure!(
                at >= trace.end().0,
                "line {line} is earlier than the one before it; list the times in order"
            );
            trace.add(at, FULL_FRAME);
        }
        ensure!(trace.end().0 > 0, EMPTY);
        Ok(trace)
    }

    /// A rate that averages `mean`, and mostly stays within a factor of `depth` of its median.
    pub fn fading(mean: Rate, depth: f64, seed: u64) -> Self {
        let (step_ms, kept) = FADING_STEP;
        let mut random = fastrand::Rng::with_seed(seed);
        // The logarithm of the rate is an AR(1) process, with ln(depth) at two standard deviations.
        let kick = depth.ln() / 2.0 * (3.0 * (1.0 - kept * kept)).sqrt();
        let mut level = 0.0;
        let mut next = |_| {
            level = kept * level + kick * (2.0 * random.f64() - 1.0);
            f64::exp(level)
        };
        let weights: Vec<_> = (0..FADING_PERIOD_MS / step_ms).map(&mut next).collect();
        let per_ms = mean.bits_per_second() as f64 / 8e3;
        let scale = per_ms * weights.len() as f64 / weights.iter().sum::<f64>();
        let mut trace = Self { steps: Vec::new() };
        for at in 0..FADING_PERIOD_MS {
            let bytes = scale * weights[(at / step_ms) as usize];
            trace.add(at + 1, (bytes.round() as u64).max(1));
        }
        trace
    }

    pub fn mean_rate(&self) -> Rate {
        let (period, bytes) = self.end();
        Rate::of(bytes as f64, Duration::from_millis(period))
    }

    /// The bytes that could have left before `now`.
    pub(super) fn bytes_before(&self, now: Instant) -> u64 {
        let Some(last) = (now.total_micros() as u64).div_ceil(1000).checked_sub(1) else {
            return 0;
        };
        let (period, bytes) = self.end();
        let passed = self.steps.partition_point(|&(at, _)| at <= last % period);
        let within = passed.checked_sub(1).map_or(0, |index| self.steps[index].1);
        last / period * bytes + within
    }

    /// When the byte with this number, counted from 1, may leave.
    pub(super) fn time_of(&self, byte: u64) -> Instant {
        let (period, bytes) = self.end();
        let before = byte.saturating_sub(1);
        let step = self.steps.partition_point(|it| it.1 <= before % bytes);
        Instant::ZERO + Duration::from_millis(before / bytes * period + self.steps[step].0)
    }

    fn add(&mut self, at: u64, bytes: u64) {
        let sum = self.end().1 + bytes;
        self.steps.pop_if(|step| step.0 == at);
        self.steps.push((at, sum));
    }

    fn end(&self) -> (u64, u64) {
        self.steps.last().copied().unwrap_or_default()
    }
}

/// A further one-way delay for each 10 ms. It repeats.
#[derive(Clone, PartialEq, Eq, derive_more::Debug)]
#[debug("delays of up to {}", self.longest())]
pub struct DelayTrace(Vec<Duration>);

impl DelayTrace {
    /// Each line is a delay in milliseconds.
    pub fn parse(text: &str) -> Result<Self> {
        let lines = milliseconds(text, LONGEST_DELAY_MS);
        let delays = lines.map(|entry| entry.map(|(_, delay)| Duration::from_millis(delay)));
        let trace = Self(delays.collect::<Result<_>>()?);
        ensure!(trace.longest() > Duration::ZERO, EMPTY);
        Ok(trace)
    }

    pub fn longest(&self) -> Duration {
        self.0.iter().copied().max().unwrap_or_default()
    }

    pub(super) fn at(&self, now: Instant) -> Duration {
        let step = now.total_micros() as u64 / DELAY_STEP.total_micros();
        self.0[step as usize % self.0.len()]
    }
}

/// The number on each line that is not blank, with the line's own number.
fn milliseconds(text: &str, most: u64) -> impl Iterator<Item = Result<(usize, u64)>> {
    let lines = (1..).zip(text.lines().map(str::trim));
    let filled = lines.filter(|(_, text)| !text.is_empty());
    filled.map(move |(line, text)| match text.parse() {
        Ok(number) if number <= most => Ok((line, number)),
        _ => bail!(
            "line {line}: {:?} is not a whole number of milliseconds from 0 to {most}",
            String::from_iter(text.chars().take(40))
        ),
    })
}
