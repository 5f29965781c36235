//! The data that has arrived beyond a hole, and the SACK blocks that report it (RFC 2018).

use std::collections::BTreeMap;

use super::{Offset, Span, empty_by_default};

/// Islands allowed beyond those that the bytes held pay for.
const SPARE_ISLANDS: usize = 64;
const BYTES_PER_ISLAND: u64 = 512;

#[derive(Debug, Default)]
pub struct Reassembly {
    /// Start to end. No two touch.
    islands: BTreeMap<Offset, Offset>,
    pub bytes: u64,
    /// An offset within each of the islands that grew last, the latest first.
    recent: [Offset; 3],
}

empty_by_default!(Reassembly);

impl Reassembly {
    pub fn is_empty(&self) -> bool {
        self.islands.is_empty()
    }

    pub fn end(&self) -> Option<Offset> {
        self.islands.values().next_back().copied()
    }

    /// The first part of `span` that is already held.
    pub fn overlap(&self, span: &Span) -> Option<Span> {
        let inside = || self.islands.range(span.clone()).next().map(|(&s, &e)| s..e);
        let island = self.island_at(span.start).or_else(inside)?;
        Some(island.start.max(span.start)..island.end.min(span.end))
    }

    /// Adds `span`, unless it would be one tiny island too many.
    pub fn insert(&mut self, span: Span) {
        let full = self.islands.len() >= SPARE_ISLANDS + (self.bytes / BYTES_PER_ISLAND) as usize;
        let before = self.islands.len();
        let mut merged = span.clone();
        while let Some((&start, &end)) = self.islands.range(..=merged.end).next_back()
            && end >= merged.start
        {
            self.islands.remove(&start);
            self.bytes -= end - start;
            merged = merged.start.min(start)..merged.end.max(end);
        }
        if full && self.islands.len() == before && span.end - span.start < BYTES_PER_ISLAND {
            return;
        }
        self.islands.insert(merged.start, merged.end);
        self.bytes += merged.end - merged.start;

        let mut others = self.recent.into_iter().filter(|it| !merged.contains(it));
        let mut other = || others.next().unwrap_or(0);
        self.recent = [span.start, other(), other()];
    }

    /// Takes out the islands that data up to `next` has reached, and returns the new `next`.
    pub fn advance(&mut self, mut next: Offset) -> Offset {
        while let Some(first) = self.islands.first_entry().filter(|it| *it.key() <= next) {
            let (start, end) = first.remove_entry();
            self.bytes -= end - start;
            next = next.max(end);
        }
        next
    }

    /// Section 4: the island that grew last comes first.
    pub fn blocks(&self) -> impl Iterator<Item = Span> {
        let recent = self.recent.iter().filter_map(|&it| self.island_at(it));
        let mut recent = recent.peekable();
        let lowest = self.islands.iter().next().map(|(&start, &end)| start..end);
        let fallback = lowest.filter(|_| recent.peek().is_none());
        recent.chain(fallback)
    }

    fn island_at(&self, offset: Offset) -> Option<Span> {
        let (&start, &end) = self.islands.range(..=offset).next_back()?;
        (offset < end).then_some(start..end)
    }
}
