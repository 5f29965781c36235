//! Connections that are timed one after another, once the bulk flows have ended.

use super::{Path, drain_time};
use crate::units::{Duration, Size, duration};

/// A page over HTTP/2: the TLS handshake, the document, and 40 objects, each after its request.
const PAGE: [u64; 6] = [500, 4_000, 500, 50_000, 40 * 100, 40 * 30_000];
/// The pause before each page, in which the link's queue drains.
const READING_TIME: Duration = Duration::from_secs(2);
/// After a full queue has drained, the flows before need so many round trips to leave the path.
const PAUSE_RTTS: u32 = 6;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FollowUp {
    /// The median of their times counts, since one loss adds a round trip to a connection.
    pub connections: usize,
    pub pause: Duration,
    /// What the two ends send in turn. The opener has the first, and the case's sender the last.
    pub turns: Vec<Size>,
}

impl FollowUp {
    pub const PAGES: &str = "5 pages of 40 objects and 1.25 MB, each on a new connection";

    pub fn pages() -> Self {
        Self {
            connections: 5,
            pause: READING_TIME,
            turns: PAGE.map(Size::from_bytes).into(),
        }
    }

    pub fn transfer(size: Size, path: &Path) -> Self {
        let queue = path.outbound().buffer.bytes() as f64 / path.rate.bytes_per_second();
        Self {
            connections: 1,
            pause: duration(queue).min(drain_time(path)) + path.rtt * PAUSE_RTTS,
            turns: vec![size.max(Size::from_bytes(1))],
        }
    }

    /// The far host opens the connection.
    pub fn is_fetched(&self) -> bool {
        self.turns.len().is_multiple_of(2)
    }

    /// Where the turns of the case's sender end in its stream.
    pub fn reply_ends(&self) -> Vec<u64> {
        let replies = Vec::from_iter(self.turns.iter().skip(self.is_fetched().into()).step_by(2));
        let end = |last| replies[..=last].iter().map(|it| it.bytes()).sum();
        (0..replies.len()).map(end).collect()
    }
}
