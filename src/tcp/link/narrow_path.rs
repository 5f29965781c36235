//! Notices that a flow's own path is narrower than the link that it was said to share.
//!
//! A link serves packets in the order of sending, and drops those of all flows alike. So a flow has
//! a bottleneck of its own if its packets keep arriving after those that others sent later, or if
//! it alone loses many.

use crate::path::FRAME;
use crate::units::{Duration, Instant, Rate};

/// A packet has been overtaken if it is this late, besides the link's noise. It is above what a
/// busy host adds to one flow's ACKs and not to another's.
const LEAST_LAG: Duration = Duration::from_millis(10);
/// That must hold for this many ACKs in a row, since any one may have been a delayed one.
const LEAST_ACKS: u32 = 6;
/// They must also span this part of the round trip, over which the narrow path's rate is measured.
const RTT_DIVISOR: u32 = 4;
/// A flow's losses are its own if their share is this many times that of the other flows, and both
/// its losses and the others' deliveries amount to this many bytes.
const LOSS_RATIO: f64 = 4.0;
const LEAST_BYTES: u64 = 4 * FRAME as u64;
/// Losses that are this many round trips apart are compared anew.
const EPISODE_RTTS: u32 = 2;

/// Running totals of bytes.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct ByteCounts {
    pub delivered: u64,
    pub lost: u64,
}

#[derive(Debug, Default)]
pub struct NarrowPath {
    overtaken: Option<Run>,
    losses: Option<Episode>,
}

/// Overtaken packets in a row.
#[derive(Debug, Clone, Copy)]
struct Run {
    began: Instant,
    acks: u32,
    bytes: u64,
}

/// Losses that follow each other closely.
#[derive(Debug, Clone, Copy)]
struct Episode {
    latest: Instant,
    /// The link's totals before the first of them, and the flow's since.
    link: ByteCounts,
    own: ByteCounts,
}

impl NarrowPath {
    /// `lag` is how much later these `bytes` left their queue than a packet that was sent after
    /// them. Returns the rate of the flow's own path, once the lag has shown that it has one.
    pub fn on_delay(
        &mut self,
        now: Instant,
        bytes: u64,
        lag: Duration,
        rtt: Duration,
        noise: Duration,
    ) -> Option<Rate> {
        if lag <= LEAST_LAG + noise {
            self.overtaken = None;
            return None;
        }
        let Some(run) = &mut self.overtaken else {
            self.overtaken = Some(Run {
                began: now,
                acks: 1,
                bytes: 0,
            });
            return None;
        };
        run.acks += 1;
        run.bytes += bytes;
        let lasted = now - run.began;
        (run.acks >= LEAST_ACKS && lasted >= (rtt / RTT_DIVISOR).max(noise))
            .then(|| Rate::of(run.bytes as f64, lasted))
    }

    pub fn on_delivery(&mut self, bytes: u64) {
        if let Some(episode) = &mut self.losses {
            episode.own.delivered += bytes;
        }
    }

    /// `link` does not hold these `bytes` yet.
    pub fn on_lost(&mut self, now: Instant, bytes: u64, rtt: Duration, link: ByteCounts) {
        self.losses
            .take_if(|episode| episode.latest + rtt * EPISODE_RTTS < now);
        let episode = self.losses.get_or_insert(Episode {
            latest: now,
            link,
            own: ByteCounts::default(),
        });
        episode.latest = now;
        episode.own.lost += bytes;
    }

    /// The flow's latest packets have been overtaken, or its latest losses are its alone.
    pub fn is_suspected(&self, link: ByteCounts) -> bool {
        let loses_alone = |episode: Episode| {
            let others = link.less(episode.link).less(episode.own);
            episode.own.lost.min(others.delivered) >= LEAST_BYTES
                && episode.own.lost_share() > LOSS_RATIO * others.lost_share()
        };
        self.overtaken.is_some_and(|run| run.acks > 1) || self.losses.is_some_and(loses_alone)
    }
}

impl ByteCounts {
    pub fn less(self, other: Self) -> Self {
        Self {
            delivered: self.delivered.saturating_sub(other.delivered),
            lost: self.lost.saturating_sub(other.lost),
        }
    }

    pub fn lost_share(self) -> f64 {
        self.lost as f64 / (self.lost + self.delivered).max(1) as f64
    }
}
