//! The journals that earlier gateways have left in the state directory.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use super::directory::private;
use super::mapped::punch_hole;
use crate::relay::Archive;

/// What cannot be wiped or removed is read again, and the newer records win.
#[derive(Debug)]
pub struct OldJournals(pub Vec<PathBuf>);

impl Archive for OldJournals {
    fn discard(&self, file: usize, range: Range<usize>) {
        if let Ok(file) = private().write(true).open(&self.0[file]) {
            let _ = punch_hole(&file, &range);
        }
    }

    fn remove_all(&self) {
        for file in &self.0 {
            let _ = fs::remove_file(file);
        }
    }
}
