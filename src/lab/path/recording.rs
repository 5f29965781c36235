//! Reads a user's recordings of a link.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};

use crate::config::read_text_up_to;
use crate::lab::link::{CapacityTrace, DelayTrace};
use crate::units::{Rate, Size};

/// An hour at 100 Mbit/s.
const LARGEST: Size = Size::from_mib(256);
const SLOWEST: Rate = Rate::from_bits_per_second(10_000);

pub fn capacity(file: &Path) -> Result<Arc<CapacityTrace>> {
    let trace = read(file, CapacityTrace::parse)?;
    ensure!(
        trace.mean_rate() >= SLOWEST,
        "{file:?} averages less than {SLOWEST}; check that its times are in milliseconds"
    );
    Ok(trace)
}

pub fn delays(file: &Path) -> Result<Arc<DelayTrace>> {
    read(file, DelayTrace::parse)
}

fn read<T>(file: &Path, parse: fn(&str) -> Result<T>) -> Result<Arc<T>> {
    let text = read_text_up_to(file, LARGEST).map_err(|error| anyhow!("{file:?} {error}"))?;
    let trace = parse(&text).map_err(|error| anyhow!("{file:?} {error}"))?;
    Ok(Arc::new(trace))
}
