//! A file that is written through memory, so that a write costs no system call and outlives the process.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};

use memmap2::{MmapOptions, MmapRaw, RemapOptions};
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};

use crate::relay::Medium;

/// The map's first length. It doubles whenever the file outgrows it.
const FIRST_MAP: usize = 1 << 20;

#[derive(Debug)]
pub struct MappedFile {
    file: File,
    /// It reaches past the file's end. Only what has been committed is touched.
    map: MmapRaw,
}

impl MappedFile {
    pub fn new(file: File) -> io::Result<Self> {
        let map = MmapOptions::new().len(FIRST_MAP).map_raw(&file)?;
        // It holds users' traffic.
        map.advise(memmap2::Advice::DontDump)?;
        Ok(Self { file, map })
    }

    fn pointer(&self, at: usize, length: usize) -> *mut u8 {
        let is_within = at
            .checked_add(length)
            .is_some_and(|end| end <= self.map.len());
        assert!(is_within, "a write lies within the map");
        self.map.as_mut_ptr().wrapping_add(at)
    }

    /// Says whether the map could be made to reach `end`.
    fn reach(&mut self, end: usize) -> bool {
        let options = RemapOptions::new().may_move(true);
        end <= self.map.len()
            || end.checked_next_power_of_two().is_some_and(|length| {
                // SAFETY: No pointer into the map is kept, and only committed pages are touched.
                unsafe { self.map.remap(length, options) }.is_ok()
            })
    }
}

/// Wipes `range` and gives back its room.
pub fn punch_hole(file: &File, range: &Range<usize>) -> nix::Result<()> {
    let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
    fallocate(file, punch, range.start as _, range.len() as _)
}

impl Medium for MappedFile {
    /// The room is taken now, since a write that found none would end the process with SIGBUS.
    fn commit(&mut self, range: Range<usize>) -> bool {
        let is_taken = self.reach(range.end)
            && posix_fallocate(&self.file, range.start as _, range.len() as _).is_ok();
        if is_taken {
            // One call in place of a fault for each page. Without it they fault in as usual.
            let _ = self
                .map
                .advise_range(memmap2::Advice::PopulateWrite, range.start, range.len());
        }
        is_taken
    }

    fn discard(&mut self, range: Range<usize>) {
        if punch_hole(&self.file, &range).is_err() {
            self.write(range.start, &vec![0; range.len()]);
        }
    }

    fn truncate(&mut self, length: usize) {
        // What stays has been wiped already.
        let _ = self.file.set_len(length as u64);
    }

    fn write(&mut self, at: usize, bytes: &[u8]) {
        let target = self.pointer(at, bytes.len());
        // SAFETY: The target lies within the map, to which no reference exists, so `bytes` lie elsewhere.
        unsafe { target.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
    }

    /// The reader is a later process, which sees every instruction that has run. So only the
    /// compiler must be kept from reordering.
    fn publish(&mut self, at: usize, word: u64) {
        assert!(
            at.is_multiple_of(align_of::<AtomicU64>()),
            "a word is aligned"
        );
        let target = self.pointer(at, size_of::<u64>()).cast();
        compiler_fence(Ordering::SeqCst);
        // SAFETY: The word is aligned and lies within the map, which only this thread uses.
        unsafe { AtomicU64::from_ptr(target) }.store(word.to_le(), Ordering::Relaxed);
        compiler_fence(Ordering::SeqCst);
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/port/state/mapped.rs"]
mod tests;
