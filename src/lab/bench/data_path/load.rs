//! Threads that keep a network busy for a fixed time, and count what they get done.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use anyhow::Result;

use crate::lab::joined;
use crate::lab::namespace::Namespace;

/// One thread's part of a load. It returns soon after [`Progress::goes_on`] turns false.
pub type Job<'a> = Box<dyn FnOnce(&Progress) -> Result<()> + Send + 'a>;

#[derive(Debug, Default)]
pub struct Progress {
    /// Bytes, connections, replies or datagrams.
    done: AtomicU64,
    warm: AtomicBool,
    stopped: AtomicBool,
}

impl Progress {
    pub fn add(&self, done: usize) {
        self.done.fetch_add(done as u64, Relaxed);
    }

    pub fn done(&self) -> u64 {
        self.done.load(Relaxed)
    }

    pub fn is_warm(&self) -> bool {
        self.warm.load(Relaxed)
    }

    pub fn goes_on(&self) -> bool {
        !self.stopped.load(Relaxed)
    }
}

/// Runs `jobs` inside `namespace`, and calls `look` after the warm-up and at the end.
pub fn observe<T>(
    namespace: &Namespace,
    jobs: Vec<Job<'_>>,
    warm_up: Duration,
    duration: Duration,
    look: impl Fn(&Progress) -> Result<T>,
) -> Result<[T; 2]> {
    alongside(namespace, jobs, |progress| {
        thread::sleep(warm_up);
        let before = look(progress)?;
        progress.warm.store(true, Relaxed);
        thread::sleep(duration - warm_up);
        Ok([before, look(progress)?])
    })
}

/// Runs `jobs` inside `namespace`, tells them to stop when `watch` returns, and waits for them.
pub fn alongside<T>(
    namespace: &Namespace,
    jobs: Vec<Job<'_>>,
    watch: impl FnOnce(&Progress) -> Result<T>,
) -> Result<T> {
    let progress = &Progress::default();
    thread::scope(|scope| {
        let mut threads = Vec::new();
        for job in jobs {
            threads.push(scope.spawn(move || namespace.enter().and_then(|()| job(progress))));
        }
        let seen = watch(progress);
        progress.stopped.store(true, Relaxed);
        for thread in threads {
            joined(thread.join())?;
        }
        seen
    })
}
