//! The pages that all buffers are made of, and each buffer's share of them.

use std::sync::Arc;

use smart_default::SmartDefault;

use crate::units::Size;

pub const PAGE_LEN: u64 = 4096;
/// Room for the largest IP packet behind every header, with some left over: a read that fills it
/// has been cut short.
const FRAME_LEN: u64 = 65_536 + 256;
/// Free pages are kept for reuse up to this many bytes and this part of the limit, and so are free
/// frame buffers. The rest go back to the allocator.
const SPARE: (u64, u64) = (8 << 20, 16);
/// What every buffer may hold even under pressure, if the reserve stretches that far.
const BASE_SHARE: u64 = 32 * 1024;

pub type Page = Box<[u8; PAGE_LEN as usize]>;

/// Room for one frame. The driver reads into it, and the relay may keep a share of it.
#[derive(Debug, Clone)]
pub struct FrameBuffer(Arc<[u8]>);

impl FrameBuffer {
    pub const LEN: usize = FRAME_LEN as usize;

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// `None` while the relay keeps it.
    pub fn unshared(&mut self) -> Option<&mut [u8]> {
        Arc::get_mut(&mut self.0)
    }

    pub(super) fn place_of(&self, part: &[u8]) -> Option<usize> {
        let at = part.as_ptr().addr().checked_sub(self.0.as_ptr().addr())?;
        (at + part.len() <= self.0.len()).then_some(at)
    }
}

/// Who may have the last few pages.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Claim {
    Ordinary,
    /// The one segment that a stream keeps when ordinary data finds no room.
    Overflow,
    /// Data that can go straight on to a LAN host. Were it refused, two gateways that are each full
    /// of data for the other would wait for ever.
    Unblocking,
    /// Bytes that an earlier process has acknowledged. They were within its limit.
    Inherited,
}

impl Claim {
    pub fn for_bytes(are_owed: bool) -> Self {
        match are_owed {
            true => Self::Inherited,
            false => Self::Ordinary,
        }
    }
}

#[derive(Debug, SmartDefault)]
pub struct Memory {
    limit: u64,
    used: u64,
    /// The part of `used` that is the journal's.
    journal: u64,
    /// How many times each byte of a buffer is held.
    #[default(1)]
    copies: u64,
    /// Buffers that hold a page or more.
    holders: u64,
    flows: u64,
    #[default(SPARE.0)]
    most_spare: u64,
    spare: Vec<Page>,
    /// The one used last is used next, being the likeliest to be in a cache.
    spare_frames: Vec<FrameBuffer>,
}

impl Memory {
    pub fn new(limit: Size) -> Self {
        Self {
            limit: limit.bytes(),
            ..Self::default()
        }
    }

    /// Shares the allowance of spares with the other pools of the process.
    pub fn one_of(mut self, pools: usize) -> Self {
        self.most_spare /= pools as u64;
        self
    }

    /// Buffers that are over a lowered limit shrink as they drain.
    pub fn set_limit(&mut self, limit: Size) {
        self.limit = limit.bytes();
    }

    /// The journal is to have a copy of what the buffers hold.
    pub fn hold_twice(&mut self) {
        self.copies = 2;
    }

    /// By the buffers.
    pub fn used(&self) -> u64 {
        self.used - self.journal
    }

    pub fn used_by_journal(&self) -> u64 {
        self.journal
    }

    /// Check [`Self::has_room`] first.
    pub fn take_journal_page(&mut self) {
        self.used += PAGE_LEN;
        self.journal += PAGE_LEN;
    }

    pub fn give_journal_page(&mut self) {
        self.used -= PAGE_LEN;
        self.journal -= PAGE_LEN;
    }

    /// Whether the journal may have more than so many `pages` of records. Idle connections must
    /// leave most of the memory to busy ones.
    pub fn affords_records(&self, pages: u64) -> bool {
        pages * PAGE_LEN < self.limit / 4
    }

    /// How far one buffer may grow: in proportion to what is free, so that buffers which fill and
    /// stall always leave some. The last quarter is a reserve that is shared equally.
    pub fn share(&self) -> u64 {
        let reserve = self.limit / 4;
        let free = (self.limit - reserve).saturating_sub(self.used);
        let base = (reserve / self.holders.max(1)).clamp(PAGE_LEN, BASE_SHARE);
        (2 * free / self.copies).max(base)
    }

    pub fn set_flows(&mut self, flows: usize) {
        self.flows = flows as u64;
    }

    /// The reserve would hold a first flight of every flow, however many of them began at once.
    pub fn covers_all_flows(&self) -> bool {
        self.flows * BASE_SHARE <= self.limit / 4
    }

    /// Only the reserve is left.
    pub fn is_tight(&self) -> bool {
        self.used >= self.limit - self.limit / 4
    }

    /// A segment might find no room. One can lie across two pages.
    pub fn is_full(&self) -> bool {
        !self.has_room(2, Claim::Ordinary)
    }

    pub fn has_room(&self, pages: usize, claim: Claim) -> bool {
        let last_pages = (self.limit / 64).max(2 * PAGE_LEN);
        // Ordinary data still fills the nine tenths at which the alert fires.
        let kept_back = match claim {
            Claim::Ordinary => last_pages + self.limit / 15,
            Claim::Overflow => last_pages,
            Claim::Unblocking => 0,
            Claim::Inherited => return true,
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
        if self.may_spare(self.spare.len() as u64 * PAGE_LEN) {
            self.spare.push(page);
        }
    }

    /// There is so much left that a frame may be kept with its unused room.
    pub fn is_ample(&self) -> bool {
        self.used + FRAME_LEN <= self.limit / 4
    }

    /// It counts only once it is kept.
    pub fn spare_frame(&mut self) -> FrameBuffer {
        let fresh = || FrameBuffer(std::iter::repeat_n(0, FrameBuffer::LEN).collect());
        self.spare_frames.pop().unwrap_or_else(fresh)
    }

    pub fn take_frame(&mut self) {
        self.used += FRAME_LEN;
    }

    pub fn give_frame(&mut self, mut frame: FrameBuffer) {
        self.used -= FRAME_LEN;
        if frame.unshared().is_some() && self.may_spare(self.spare_frames.len() as u64 * FRAME_LEN)
        {
            self.spare_frames.push(frame);
        }
    }

    fn may_spare(&self, bytes: u64) -> bool {
        bytes < self.most_spare.min(self.limit / SPARE.1)
    }

    /// Whether a buffer held something before a change, and whether it does now.
    pub fn count_holder(&mut self, held: bool, holds: bool) {
        self.holders = self.holders + u64::from(holds) - u64::from(held);
    }
}
