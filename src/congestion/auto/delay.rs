//! Tells the queue from the rest of the RTT.

use smoltcp::time::Duration;

use crate::congestion::Path;
use crate::congestion::recent::RecentMin;
use crate::units::seconds;

/// What is left of the jitter allowance after a round that does not renew it.
const ALLOWANCE_FADE: f64 = 0.998;
/// The allowance is at most this, or half the RTT if that is more.
const SHORT_PATH_ALLOWANCE: f64 = 0.01;

const BRIM: f64 = 0.7;

/// All in seconds.
#[derive(Debug, Clone)]
pub struct Delay {
    recent: RecentMin<16>,
    zigzag: Zigzag,
    last_zigzag: f64,
    /// How far the RTT usually swings within a round.
    noise: f64,
    /// How far above its minimum jitter alone may hold the RTT.
    allowance: f64,
    /// The longest RTT seen: that of a full buffer, once it has overflowed.
    peak: f64,
    /// The least RTT of this epoch and of the last.
    floors: [f64; 2],
}

impl Default for Delay {
    fn default() -> Self {
        Self {
            recent: RecentMin::default(),
            zigzag: Zigzag::default(),
            last_zigzag: 0.0,
            noise: 0.0,
            allowance: 0.0,
            peak: 0.0,
            floors: [f64::INFINITY; 2],
        }
    }
}

impl Delay {
    pub fn sample(&mut self, path: &Path, rtt: Duration) {
        self.recent.sample(path, rtt);
        self.zigzag.sample(seconds(rtt));
        self.peak = self.peak.max(self.zigzag.median);
    }

    /// A round that we `disturbed` ourselves says nothing about jitter.
    pub fn end_round(&mut self, path: &Path, disturbed: bool) {
        let zigzag = self.zigzag.take();
        if disturbed {
            return;
        }
        // One round alone may have met a stalled processor or a delayed ACK.
        let lasting = zigzag.min(std::mem::replace(&mut self.last_zigzag, zigzag));
        self.noise += (lasting - self.noise) / 8.0;
        self.allowance *= ALLOWANCE_FADE;
        self.allow(path, 2.0 * lasting);
    }

    /// The window has doubled and the RTT has stayed where it is, so that is not our queue.
    pub fn accept_plateau(&mut self, path: &Path) {
        self.allow(path, self.rtt(path) - seconds(path.min_rtt));
    }

    fn allow(&mut self, path: &Path, jitter: f64) {
        let most = (seconds(path.min_rtt) / 2.0).max(SHORT_PATH_ALLOWANCE);
        self.allowance = self.allowance.max(jitter).min(most);
    }

    pub fn note_floor(&mut self, rtt: f64) {
        self.floors[0] = self.floors[0].min(rtt);
    }

    pub fn end_epoch(&mut self) {
        self.floors = [f64::INFINITY, self.floors[0]];
    }

    pub fn forget_floors(&mut self) {
        self.floors = [f64::INFINITY; 2];
    }

    pub fn rtt(&self, path: &Path) -> f64 {
        seconds(self.recent.get().unwrap_or(path.smoothed_rtt))
    }

    /// The RTT with an empty queue. Jitter that keeps packets in order delays a busy flow more than
    /// an idle one, so this may lie above the least RTT ever seen: by what the drains have lately
    /// found, and no more than the jitter explains.
    pub fn base(&self, path: &Path) -> f64 {
        let least = seconds(path.min_rtt).max(1e-6);
        self.floors[0]
            .min(self.floors[1])
            .clamp(least, least + self.allowance)
    }

    pub fn queue(&self, path: &Path) -> f64 {
        (self.rtt(path) - self.base(path)).max(0.0)
    }

    /// The longest queue that the path has been seen to hold.
    pub fn depth(&self, path: &Path) -> f64 {
        (self.peak - seconds(path.min_rtt)).max(0.0)
    }

    /// Whether the very latest packets met a queue nearly that long.
    pub fn is_brimful(&self, path: &Path) -> bool {
        self.zigzag.median - seconds(path.min_rtt) > BRIM * self.depth(path)
    }

    pub fn noise(&self) -> f64 {
        self.noise
    }
}

/// The lesser of the largest rise and the largest fall among some samples. A queue that fills or
/// drains moves one way only, and scores nothing.
#[derive(Debug, Clone, Default)]
struct Zigzag {
    /// The two samples before, for a median that drops a lone delayed ACK.
    before: [f64; 2],
    median: f64,
    range: Option<(f64, f64)>,
    rise: f64,
    fall: f64,
}

impl Zigzag {
    fn sample(&mut self, rtt: f64) {
        let [a, b] = self.before;
        self.before = [b, rtt];
        if a == 0.0 {
            return;
        }
        let median = rtt.clamp(a.min(b), a.max(b));
        self.median = median;
        let (low, high) = self.range.unwrap_or((median, median));
        self.rise = self.rise.max(median - low);
        self.fall = self.fall.max(high - median);
        self.range = Some((low.min(median), high.max(median)));
    }

    fn take(&mut self) -> f64 {
        let size = self.rise.min(self.fall);
        *self = Self {
            before: self.before,
            median: self.median,
            ..Self::default()
        };
        size
    }
}
