//! Gets out of a path that drops large packets without a word (RFC 4821).
//!
//! Repeated timeouts shrink the segments. An outage looks just the same, so the first probe
//! afterwards is of the full size, and only if that is lost does a search begin.

use crate::tcp::Span;
use crate::units::{Duration, Instant};

/// Timeouts in a row, and the payload that is tried after them: that of RFC 4821's base size,
/// then what every IPv4 path must carry.
const FALLBACKS: [(u32, u64); 2] = [(2, 1012), (4, 524)];
/// The search ends when it has come this close.
const PRECISION: u64 = 16;
/// Section 7.3: when a search that has ended begins again.
const RETRY: Duration = Duration::from_secs(600);

#[derive(Debug)]
pub struct SegmentSize {
    /// What the owner allows.
    limit: u64,
    search: Option<Box<Search>>,
}

#[derive(Debug)]
struct Search {
    works: u64,
    fails: Option<u64>,
    probe: Option<Span>,
    resume_at: Instant,
}

impl SegmentSize {
    pub fn new(limit: u64) -> Self {
        Self {
            limit,
            search: None,
        }
    }

    pub fn get(&self) -> u64 {
        let works = self.search.as_ref().map_or(u64::MAX, |it| it.works);
        works.min(self.limit)
    }

    pub fn set_limit(&mut self, limit: u64) {
        self.limit = limit;
    }

    pub fn on_timeout(&mut self, now: Instant, in_a_row: u32) {
        let is_due = |&(count, size): &(u32, u64)| count == in_a_row && size < self.get();
        if let Some((_, works)) = FALLBACKS.into_iter().find(is_due) {
            self.search = Some(Box::new(Search {
                works,
                fails: None,
                probe: None,
                resume_at: now,
            }));
        }
    }

    /// The size of the probe that is due.
    pub fn next_probe(&self, now: Instant) -> Option<u64> {
        let search = self.search.as_ref()?;
        let halfway = search.fails.map(|it| search.works.midpoint(it));
        let size = halfway.unwrap_or(self.limit).min(self.limit);
        (search.probe.is_none() && now >= search.resume_at && size > search.works).then_some(size)
    }

    pub fn on_probe(&mut self, span: Span) {
        if let Some(search) = &mut self.search {
            search.probe = Some(span);
        }
    }

    /// Whether all of `span` lies in the probe, whose loss is no sign of congestion (section 7.6.2).
    pub fn explains_loss(&self, span: &Span) -> bool {
        let probe = self.search.as_ref().and_then(|it| it.probe.as_ref());
        probe.is_some_and(|probe| probe.start <= span.start && span.end <= probe.end)
    }

    /// Some bytes were delivered, or had to be sent again.
    pub fn on_fate(&mut self, now: Instant, span: &Span, arrived: bool) {
        let Some(search) = &mut self.search else {
            return;
        };
        let overlaps = |probe: &mut Span| span.start < probe.end && probe.start < span.end;
        let Some(probe) = search.probe.take_if(overlaps) else {
            return;
        };
        let size = probe.end - probe.start;
        if arrived {
            search.works = size;
        } else {
            search.fails = Some(size);
        }
        let is_close = |fails: &mut u64| *fails <= search.works + PRECISION;
        if search.fails.take_if(is_close).is_some() {
            search.resume_at = now + RETRY;
        }
        if search.works >= self.limit {
            self.search = None;
        }
    }
}
