//! Logging the packet loop's panics, which it survives.
//!
//! The usual hook prints each one from the thread that panicked. A fault that any packet can set
//! off would then flood the log, and a full pipe would stop the loop.

use std::sync::Arc;
use std::time::Duration;
use std::{panic, thread};

use parking_lot::Mutex;

const INTERVAL: Duration = Duration::from_secs(10);

/// The panics that have not been logged yet: the first one's message, and their number.
#[derive(Clone, Default)]
pub struct PanicLog(Arc<Mutex<Option<(String, u64)>>>);

impl PanicLog {
    /// Collects the panics of the thread with this name. Others are printed as before.
    pub fn intercept(name: &'static str) -> Self {
        let (panics, usual) = (Self::default(), panic::take_hook());
        let collector = panics.clone();
        panic::set_hook(Box::new(move |panic| {
            if thread::current().name() != Some(name) {
                return usual(panic);
            }
            let begin = || (panic.to_string(), 0);
            collector.0.lock().get_or_insert_with(begin).1 += 1;
        }));
        panics
    }

    pub async fn keep_logging(self) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            self.log();
        }
    }

    pub fn log(&self) {
        // Taken first, so that the lock is not held while the log blocks.
        let batch = self.0.lock().take();
        if let Some((first, count)) = batch {
            tracing::error!(count, first, "the packet loop hit a bug; please report it");
        }
    }
}

#[cfg(test)]
#[path = "../../tests/unit/daemon/panics.rs"]
mod tests;
