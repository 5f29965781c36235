//! The values that scenario files and flags take, within bounds that keep a run finite.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::lab::link::{Capacity, QueueKind};
use crate::lab::path::{NamedPath, Path, named_paths};
use crate::units::{BadValue, Duration, Rate, Size, parse_duration, parse_within};

pub(super) const MOST_FLOWS: usize = 2000;
const DAY: Duration = Duration::from_secs(86_400);

pub fn rate(text: &str) -> Result<Rate, BadValue> {
    let range = Rate::from_bits_per_second(10_000)..=Rate::from_mbit(100_000);
    parse_within(text, range, "a rate from 10kbit to 100Gbit, such as 50Mbit")
}

pub fn rtt(text: &str) -> Result<Duration, BadValue> {
    let range = Duration::from_micros(100)..=Duration::from_secs(10);
    span(text, range, "a time from 0.1ms to 10s, such as 80ms")
}

pub fn delay(text: &str) -> Result<Duration, BadValue> {
    let range = Duration::ZERO..=Duration::from_secs(10);
    span(text, range, "a time of up to 10s, such as 5ms")
}

pub fn duration(text: &str) -> Result<Duration, BadValue> {
    let range = Duration::from_millis(10)..=DAY;
    span(text, range, "a time from 10ms to 24h, such as 60s")
}

pub fn moment(text: &str) -> Result<Duration, BadValue> {
    let range = Duration::ZERO..=DAY;
    span(text, range, "a time of up to 24h, such as 50s")
}

pub fn seeds(text: &str) -> Result<u64, BadValue> {
    number(text, 1..=1000)
}

pub fn flows(text: &str) -> Result<usize, BadValue> {
    number(text, 1..=MOST_FLOWS)
}

pub(super) fn number<T>(text: &str, range: RangeInclusive<T>) -> Result<T, BadValue>
where
    T: FromStr + PartialOrd + Display,
{
    let expected = format!("a number from {} to {}", range.start(), range.end());
    parse_within(text, range, &expected)
}

pub(super) fn size(text: &str) -> Result<Size, BadValue> {
    parse_within(
        text,
        Size::from_bytes(1)..,
        "a size above zero, such as 100kB",
    )
}

pub(super) fn label(text: &str) -> Result<String, BadValue> {
    crate::config::values::line(text, 120)
}

/// Room in a queue: in bytes, in packets of `frame` bytes, or in bandwidth-delay products of `path`.
pub fn room(text: &str, path: &Path, frame: u64) -> Result<Size, BadValue> {
    let lowered = text.trim().to_lowercase();
    let product = path.rate.bytes_in(path.rtt);
    let counted = [("packets", frame), ("packet", frame), ("bdp", product)]
        .into_iter()
        .find_map(|(unit, bytes)| {
            let count = number(lowered.strip_suffix(unit)?, 0.001..=1e9).ok()?;
            Some(Size::from_bytes(((count * bytes as f64) as u64).max(1)))
        });
    let expected = "an amount above zero, such as 15packets, 0.5BDP or 1MB";
    BadValue::unless(counted.or(size(text).ok()), text, expected)
}

pub fn queue(text: &str) -> Result<QueueKind, BadValue> {
    let bare = text.trim().to_lowercase().replace(['-', '_', ' '], "");
    match bare.as_str() {
        "droptail" => Ok(QueueKind::DropTail),
        "red" => Ok(QueueKind::Red),
        "markonly" | "mark" => Ok(QueueKind::MarkOnly),
        _ => Err(BadValue::new(text, "drop-tail, red or mark-only")),
    }
}

pub fn fading(text: &str) -> Result<Capacity, BadValue> {
    Ok(match number(text, 1.0..=100.0)? {
        1.0 => Capacity::Steady,
        depth => Capacity::Fading { depth },
    })
}

pub fn named_path(text: &str) -> Result<NamedPath, BadValue> {
    let found = named_paths().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    let names = Vec::from_iter(named_paths().map(|(name, _)| name)).join(", ");
    BadValue::unless(found, text, &format!("a named path; choose from {names}"))
}

fn span(text: &str, range: RangeInclusive<Duration>, expected: &str) -> Result<Duration, BadValue> {
    let span = parse_duration(text).ok();
    BadValue::unless(span.filter(|it| range.contains(it)), text, expected)
}
