//! A file that is written through memory, so that a write costs no system call and outlives the process.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering, compiler_fence};

use memmap2::{MmapOptions, MmapRaw};
use nix::fcntl::{FallocateFlags, fallocate, posix_fallocate};

use crate::relay::Medium;
use crate::units::Size;

#[derive(Debug)]
pub struct MappedFile {
    file: File,
    /// It reaches past the file's end. Only what has been committed is touched.
    map: MmapRaw,
}

impl MappedFile {
    pub fn new(file: File, most: Size) -> io::Result<Self> {
        let length = most.bytes().try_into().map_err(io::Error::other)?;
        let map = MmapOptions::new().len(length).map_raw(&file)?;
        // It holds users' traffic.
        map.advise(memmap2::Advice::DontDump)?;
        Ok(Self { file, map })
    }

    fn pointer(&self, at: usize, length: usize) -> *mut u8 {
        assert!(at + length <= self.map.len(), "a write lies within the map");
        self.map.as_mut_ptr().wrapping_add(at)
    }
}

impl Medium for MappedFile {
    /// The room is taken now, since a write that found none would end the process with SIGBUS.
    fn commit(&mut self, range: Range<usize>) -> bool {
        let is_taken = range.end <= self.map.len()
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
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        if fallocate(&self.file, punch, range.start as _, range.len() as _).is_err() {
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
