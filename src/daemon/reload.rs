//! Reloads the settings, on SIGHUP or for `longhaul reload`.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{error, info, warn};

use super::snapshot::Reloads;
use crate::config::{Config, Shutdown, Source};
use crate::port::BypassList;
use crate::relay::Policy;

/// Whom to tell what came of it. A signal has nobody.
pub type Request = Option<oneshot::Sender<Outcome>>;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Applied {
        /// The keys that have changed, and keep their old values.
        needs_restart: Vec<String>,
    },
    Rejected {
        mistakes: String,
    },
}

/// It has a thread of its own, since a file, netlink or 100,000 prefixes can each take long.
pub struct Reloader {
    pub source: Source,
    /// What the gateway started with.
    pub started: Config,
    pub bypass_list: BypassList,
    pub shutdown: watch::Sender<Shutdown>,
    pub counts: watch::Sender<Reloads>,
}

impl Reloader {
    pub fn run(self, mut requests: mpsc::Receiver<Request>) {
        while let Some(asker) = requests.blocking_recv() {
            let outcome = self.reload().unwrap_or_else(|error| {
                let mistakes = error.to_string();
                let error = mistakes.replace("\n ", " |");
                error!(error, "cannot reload; keeping the old settings");
                Outcome::Rejected { mistakes }
            });
            let is_rejected = matches!(outcome, Outcome::Rejected { .. });
            self.counts.send_modify(|counts| {
                counts.applied += u64::from(!is_rejected);
                counts.rejected += u64::from(is_rejected);
                counts.last_was_rejected = is_rejected;
            });
            if let Some(asker) = asker {
                // It may have given up.
                let _ = asker.send(outcome);
            }
        }
    }

    fn reload(&self) -> anyhow::Result<Outcome> {
        let config = self.source.load_again()?;
        let fixed = self.started.needs_restart_for(&config);
        let destinations = config.relay.destinations.len();
        self.bypass_list
            .reload(Arc::new(Policy::new(config.relay)))?;
        self.shutdown.send_replace(config.shutdown);
        info!(destinations, "reloaded the settings");
        if !fixed.is_empty() {
            let settings = fixed.join(", ");
            warn!(settings, "these keep their old values until a restart");
        }
        let needs_restart = fixed.into_iter().map(str::to_owned).collect();
        Ok(Outcome::Applied { needs_restart })
    }
}
