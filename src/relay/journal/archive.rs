//! The journals of earlier processes. Each connection's pages stay there until its bytes are safe
//! elsewhere, so a crash during recovery loses nothing, and the two need little more room than one.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use super::format::PAGE;

/// The files that a [`Recovery`](super::Recovery) has read.
pub trait Archive: Debug + Send + Sync {
    /// Wipes `range` of the `file` with that number, and gives back its room.
    fn discard(&self, file: usize, range: Range<usize>);

    fn remove_all(&self);
}

/// A file's number, and a page's number in it.
pub type Place = (usize, usize);

/// Some pages of an archive. Dropping it leaves them for the next process.
#[derive(Debug)]
pub struct Original {
    /// The archive, and how many of its originals have not been released.
    shared: Arc<(Arc<dyn Archive>, AtomicUsize)>,
    pages: Vec<Place>,
}

impl Original {
    pub(super) fn first(archive: Arc<dyn Archive>, pages: Vec<Place>) -> Self {
        let shared = Arc::new((archive, 1.into()));
        Self { shared, pages }
    }

    pub(super) fn another(&self, pages: Vec<Place>) -> Self {
        self.shared.1.fetch_add(1, SeqCst);
        let shared = Arc::clone(&self.shared);
        Self { shared, pages }
    }

    /// Nothing needs these pages any more. The files go with the last.
    pub fn release(mut self) {
        let (archive, left) = &*self.shared;
        if left.fetch_sub(1, SeqCst) == 1 {
            return archive.remove_all();
        }
        self.pages.sort_unstable();
        let is_next = |&(file, page): &Place, next: &Place| *next == (file, page + 1);
        for run in self.pages.chunk_by(is_next) {
            let (file, page) = run[0];
            archive.discard(file, page * PAGE..(page + run.len()) * PAGE);
        }
    }
}
