//! Holds back the ACKs of a link's nearer flows by the difference in RTT, so that all come in the
//! order of sending, as those of one connection would.

use std::collections::BTreeMap;

use super::delays::Delay;
use super::send_log::Entry;
use crate::units::{Duration, Instant, SaturatingSub};

/// A flow whose RTT is within this part of the mean is not held back.
pub const SAME_RTT_DIVISOR: u32 = 8;
/// The most ACKs that are held back. It is a second's worth at 1 Gbit/s.
const MOST_HELD: usize = 50_000;

/// What one ACK of one flow says of the link.
#[derive(Debug, Clone, Copy)]
pub struct Sample {
    /// With their headers, as is `mss`.
    pub bytes: u64,
    pub mss: u32,
    pub sent_at: Instant,
    pub oldest_sent_at: Instant,
    /// The flow's RTT with empty queues.
    pub base_rtt: Duration,
    pub delay: Option<Delay>,
    pub is_marked: bool,
}

#[derive(Debug, Default)]
pub struct Holdback {
    /// By the time at which they are due, and a serial number.
    held: BTreeMap<(Instant, u64), (Sample, Entry)>,
    serial: u64,
}

impl Holdback {
    /// Returns whether it keeps the ACK. `base_rtt` is the flows' mean.
    pub fn offer(
        &mut self,
        now: Instant,
        sample: Sample,
        entry: Entry,
        base_rtt: Duration,
    ) -> bool {
        let nearer_by = base_rtt.saturating_sub(sample.base_rtt);
        let keeps = nearer_by > base_rtt / SAME_RTT_DIVISOR && self.held.len() < MOST_HELD;
        if keeps {
            self.serial += 1;
            let held = (Sample { base_rtt, ..sample }, entry);
            self.held.insert((now + nearer_by, self.serial), held);
        }
        keeps
    }

    /// The next ACK that has been held long enough, and when it was due.
    pub fn release(&mut self, now: Instant) -> Option<(Instant, Sample, Entry)> {
        let first = self.held.first_entry().filter(|it| it.key().0 <= now)?;
        let ((due, _), (sample, entry)) = first.remove_entry();
        Some((due, sample, entry))
    }
}
