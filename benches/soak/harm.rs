//! Counts the connections that got foreign bytes apart from those that were only lost.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, ensure};

/// A connection counts as lost after this. The gateway is away for half of the time, so a host may
/// back off again and again, up to Linux's longest timeout of two minutes.
pub const LONGEST_STALL: Duration = Duration::from_secs(150);

#[derive(Default)]
pub struct Harm {
    corrupted: AtomicU64,
    foreign_bytes: AtomicU64,
    lost: AtomicU64,
}

impl Harm {
    pub fn note_foreign(&self, bytes: u64, details: &str) {
        println!("{bytes} FOREIGN BYTES: {details}");
        self.corrupted.fetch_add(1, Relaxed);
        self.foreign_bytes.fetch_add(bytes, Relaxed);
    }

    pub fn note_loss(&self, details: &str) {
        println!("lost a connection: {details}");
        self.lost.fetch_add(1, Relaxed);
    }

    pub fn judge(&self) -> Result<()> {
        let harmed = self.corrupted.load(Relaxed) + self.lost.load(Relaxed);
        ensure!(harmed == 0, "{self}");
        Ok(())
    }
}

impl fmt::Display for Harm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [corrupted, bytes, lost] =
            [&self.corrupted, &self.foreign_bytes, &self.lost].map(|count| count.load(Relaxed));
        write!(
            f,
            "{bytes} foreign bytes in {corrupted} connections, {lost} other connections lost"
        )
    }
}
