//! A state directory in memory, whose writer can die at any step.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use smoltcp::time::{Duration, Instant};

use crate::common::frames::{Outbox, sole_relay};
use longhaul::relay::{
    Archive, Inheritance, Journal, Medium, PAGE, Recovery, Relay, Settings, Stamp, Unusable,
};
use longhaul::wire::Link;

#[derive(Debug, Clone, Default)]
pub struct Storage(Arc<Mutex<Content>>);

#[derive(Debug, Default)]
pub struct Content {
    /// By generation. Those that have been removed are empty.
    pub files: Vec<Vec<u8>>,
    /// The most that they may take up together.
    pub room: Option<usize>,
    /// The pages that take up room, each with its generation.
    committed: BTreeSet<(usize, usize)>,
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

/// The generations before this one.
#[derive(Debug)]
struct Earlier(File);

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
        let read = |(number, file): (usize, &Vec<u8>)| {
            let pages = file.as_chunks::<PAGE>().0.iter().copied();
            recovery.read(number, pages).err()
        };
        let unusable = files.iter().enumerate().filter_map(read).collect();
        let file = || File {
            storage: self.clone(),
            generation: files.len(),
        };
        let connections = recovery.finish(Arc::new(Earlier(file()))).connections;
        let journal = Journal::new(now, Box::new(file()), &stamp);
        let inheritance = Inheritance {
            journal: Some(journal),
            connections,
            pinned: Arc::default(),
        };
        let (mut relay, mut outbox) = (sole_relay(settings, link), Outbox::default());
        relay.inherit(now, inheritance, &mut outbox);
        assert!(outbox.0.is_empty());
        (relay, unusable)
    }
}

impl Archive for Earlier {
    fn discard(&self, generation: usize, range: Range<usize>) {
        let storage = self.0.storage.clone();
        File {
            storage,
            generation,
        }
        .discard(range);
    }

    fn remove_all(&self) {
        for generation in 0..self.0.generation {
            let storage = self.0.storage.clone();
            if !storage.content().files[generation].is_empty() {
                File {
                    storage,
                    generation,
                }
                .truncate(0);
            }
        }
    }
}

impl File {
    fn change(&self, change: impl FnOnce(&mut Vec<u8>)) {
        if self.storage.step() {
            change(&mut self.storage.content().files[self.generation]);
        }
    }

    fn pages(&self, range: Range<usize>) -> Range<(usize, usize)> {
        (self.generation, range.start / PAGE)..(self.generation, range.end / PAGE)
    }

    fn free(&self, range: Range<usize>) {
        if !self.storage.is_dead() {
            let committed = &mut self.storage.content().committed;
            committed
                .extract_if(self.pages(range), |_| true)
                .for_each(drop);
        }
    }
}

impl Medium for File {
    fn commit(&mut self, range: Range<usize>) -> bool {
        let fits = {
            let content = self.storage.content();
            let wanted = content.committed.len() * PAGE + range.len();
            content.room.is_none_or(|room| wanted <= room)
        };
        if fits {
            self.change(|bytes| bytes.resize(bytes.len().max(range.end), 0));
        }
        if fits && !self.storage.is_dead() {
            let pages = (range.start / PAGE..range.end / PAGE).map(|page| (self.generation, page));
            self.storage.content().committed.extend(pages);
        }
        fits
    }

    fn discard(&mut self, range: Range<usize>) {
        self.change(|bytes| bytes[range.clone()].fill(0));
        self.free(range);
    }

    fn truncate(&mut self, length: usize) {
        self.change(|bytes| bytes.truncate(length));
        self.free(length..usize::MAX);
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
