//! A state directory in memory, whose writer can die at any step.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use longhaul::lab::frames::Outbox;
use longhaul::relay::{
    Inheritance, Journal, Link, Medium, PAGE, Recovery, Relay, Settings, Stamp, Unusable,
};
use smoltcp::time::{Duration, Instant};

#[derive(Debug, Clone, Default)]
pub struct Storage(Arc<Mutex<Content>>);

#[derive(Debug, Default)]
pub struct Content {
    /// By generation. Those that have been removed are empty.
    pub files: Vec<Vec<u8>>,
    /// The most that one may grow to.
    pub room: Option<usize>,
    pub origin: &'static str,
    /// The writes and the frames so far, and the first of them that does not happen.
    pub steps: u64,
    pub dies_at: Option<u64>,
}

#[derive(Debug)]
struct File {
    storage: Storage,
    generation: usize,
}

impl Storage {
    pub fn content(&self) -> MutexGuard<'_, Content> {
        self.0.lock().unwrap()
    }

    /// Says whether the process has lived to take one more step.
    pub fn step(&self) -> bool {
        self.content().steps += 1;
        !self.is_dead()
    }

    pub fn is_dead(&self) -> bool {
        let content = self.content();
        content.dies_at.is_some_and(|at| content.steps > at)
    }

    /// The newest file.
    pub fn bytes(&self) -> Vec<u8> {
        self.content().files.last().cloned().unwrap_or_default()
    }

    /// Starts a relay as the daemon does.
    pub fn start(&self, now: Instant, settings: Settings, link: Link) -> (Relay, Vec<Unusable>) {
        let (files, origin) = {
            let content = &mut self.content();
            let files = content.files.clone();
            content.files.push(Vec::new());
            (files, content.origin)
        };
        let stamp = Stamp {
            origin: origin.into(),
            generation: files.len() as u64,
            epoch: Duration::ZERO,
        };
        let mut recovery = Recovery::new(now, stamp.clone());
        let read = |file: &Vec<u8>| {
            recovery
                .read(file.as_chunks::<PAGE>().0.iter().copied())
                .err()
        };
        let unusable = files
            .iter()
            .filter(|it| !it.is_empty())
            .filter_map(read)
            .collect();
        let file = File {
            storage: self.clone(),
            generation: files.len(),
        };
        let journal = Journal::new(now, Box::new(file), &stamp);
        // A file gets its name only once it has its first page.
        if self.is_dead() {
            self.content().files[files.len()].clear();
        }
        let inheritance = Inheritance {
            journal,
            connections: recovery.finish().connections,
            pinned: Arc::default(),
        };
        let (mut relay, mut outbox) = (Relay::new(settings, link), Outbox::default());
        relay.inherit(now, inheritance, &mut outbox);
        assert!(outbox.0.is_empty());
        for old in (0..files.len()).filter(|&old| !files[old].is_empty()) {
            if self.step() {
                self.content().files[old].clear();
            }
        }
        (relay, unusable)
    }
}

impl File {
    fn change(&self, change: impl FnOnce(&mut Vec<u8>)) {
        if self.storage.step() {
            change(&mut self.storage.content().files[self.generation]);
        }
    }
}

impl Medium for File {
    fn commit(&mut self, range: Range<usize>) -> bool {
        let fits = self
            .storage
            .content()
            .room
            .is_none_or(|room| range.end <= room);
        if fits {
            self.change(|bytes| bytes.resize(bytes.len().max(range.end), 0));
        }
        fits
    }

    fn discard(&mut self, range: Range<usize>) {
        self.change(|bytes| bytes[range].fill(0));
    }

    fn truncate(&mut self, length: usize) {
        self.change(|bytes| bytes.truncate(length));
    }

    /// In two steps, so that a crash can tear it.
    fn write(&mut self, at: usize, new: &[u8]) {
        let (first, second) = new.split_at(new.len() / 2);
        for (at, half) in [(at, first), (at + first.len(), second)] {
            self.change(|bytes| bytes[at..][..half.len()].copy_from_slice(half));
        }
    }

    fn publish(&mut self, at: usize, word: u64) {
        self.change(|bytes| bytes[at..][..8].copy_from_slice(&word.to_le_bytes()));
    }
}
