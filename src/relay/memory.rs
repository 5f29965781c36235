//! The pages that all buffers are made of, and each buffer's share of them.

use crate::units::Size;

pub const PAGE_LEN: u64 = 4096;
/// Free pages kept for reuse. The rest go back to the allocator.
const SPARE_PAGES: usize = 2048;
/// What every buffer may hold even under pressure, if the reserve stretches that far.
const BASE_SHARE: u64 = 32 * 1024;

pub type Page = Box<[u8; PAGE_LEN as usize]>;

/// Who may have the last few pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Ordinary,
    /// Data that can go straight on to a LAN host. Were it refused, two gateways that are each full
    /// of data for the other would wait for ever.
    Unblocking,
}

#[derive(Debug)]
pub struct Memory {
    limit: u64,
    used: u64,
    /// Buffers that hold a page or more.
    holders: u64,
    spare: Vec<Page>,
}

impl Memory {
    pub fn new(limit: Size) -> Self {
        Self {
            limit: limit.bytes(),
            used: 0,
            holders: 0,
            spare: Vec::new(),
        }
    }

    /// Buffers that are over a lowered limit shrink as they drain.
    pub fn set_limit(&mut self, limit: Size) {
        self.limit = limit.bytes();
    }

    pub fn used(&self) -> u64 {
        self.used
    }

    /// How far one buffer may grow: in proportion to what is free, so that buffers which fill and
    /// stall always leave some. The last quarter is a reserve that is shared equally.
    pub fn share(&self) -> u64 {
        let reserve = self.limit / 4;
        let free = (self.limit - reserve).saturating_sub(self.used);
        let base = (reserve / self.holders.max(1)).clamp(PAGE_LEN, BASE_SHARE);
        (2 * free).max(base)
    }

    /// Only the reserve is left.
    pub fn is_tight(&self) -> bool {
        self.used >= self.limit - self.limit / 4
    }

    pub fn has_room(&self, pages: usize, claim: Claim) -> bool {
        let kept_back = match claim {
            Claim::Ordinary => (self.limit / 32).max(2 * PAGE_LEN),
            Claim::Unblocking => 0,
        };
        self.used + pages as u64 * PAGE_LEN + kept_back <= self.limit
    }

    /// The page may hold old bytes. Check [`Self::has_room`] first.
    pub fn take(&mut self) -> Page {
        self.used += PAGE_LEN;
        self.spare
            .pop()
            .unwrap_or_else(|| Box::new([0; PAGE_LEN as usize]))
    }

    pub fn give(&mut self, page: Page) {
        self.used -= PAGE_LEN;
        if self.spare.len() < SPARE_PAGES {
            self.spare.push(page);
        }
    }

    pub fn on_buffer_filled(&mut self) {
        self.holders += 1;
    }

    pub fn on_buffer_emptied(&mut self) {
        self.holders -= 1;
    }
}
