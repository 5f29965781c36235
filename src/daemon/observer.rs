//! Asking the packet loop about itself.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, oneshot, watch};

use super::metrics::Snapshot;
use crate::port::{Control, Phase, View};
use crate::relay::{Limits, Sides};

/// A loop that takes longer than this to answer is stuck.
const PATIENCE: Duration = Duration::from_secs(2);

/// Bounds what piles up in a stuck loop's inbox.
const MOST_QUESTIONS: usize = 16;

/// Each answer is `None` if the packet loop is stuck or has ended.
#[derive(Clone)]
pub struct Observer {
    control: Control,
    questions: Arc<Semaphore>,
    overflows: watch::Receiver<Sides<u64>>,
    limits: Limits,
}

impl Observer {
    pub fn new(control: Control, overflows: watch::Receiver<Sides<u64>>, limits: Limits) -> Self {
        Self {
            control,
            questions: Arc::new(Semaphore::new(MOST_QUESTIONS)),
            overflows,
            limits,
        }
    }

    pub async fn phase(&self) -> Option<Phase> {
        self.ask(|view| view.phase).await
    }

    pub async fn lapses(&self) -> Option<u64> {
        self.ask(|view| view.lapses).await
    }

    pub async fn snapshot(&self) -> Option<Snapshot> {
        let (overflows, limits) = (*self.overflows.borrow(), self.limits);
        self.ask(move |view| Snapshot {
            relay: view.relay.stats(),
            limits,
            phase: view.phase,
            traffic: view.traffic,
            overflows,
            lapses: view.lapses,
        })
        .await
    }

    async fn ask<T: Send + 'static>(
        &self,
        look: impl FnOnce(View<'_>) -> T + Send + 'static,
    ) -> Option<T> {
        let exchange = async {
            let permit = Arc::clone(&self.questions).acquire_owned().await.ok()?;
            let (sender, answer) = oneshot::channel();
            self.control.inspect(move |view| {
                // The asker may have given up.
                let _ = sender.send(look(view));
                drop(permit);
            });
            answer.await.ok()
        };
        tokio::time::timeout(PATIENCE, exchange).await.ok()?
    }
}
