//! Reloads the settings on SIGHUP.

use std::sync::{Arc, mpsc};

use tokio::sync::watch;
use tracing::{error, info, warn};

use super::snapshot::Reloads;
use crate::config::{Config, Shutdown, Source};
use crate::port::BypassList;
use crate::relay::Policy;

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
    pub fn run(self, requests: mpsc::Receiver<()>) {
        for () in requests {
            let outcome = self.reload();
            if let Err(error) = &outcome {
                let error = error.to_string().replace("\n ", " |");
                error!(error, "cannot reload; keeping the old settings");
            }
            self.counts.send_modify(|counts| {
                counts.applied += u64::from(outcome.is_ok());
                counts.rejected += u64::from(outcome.is_err());
                counts.last_was_rejected = outcome.is_err();
            });
        }
    }

    fn reload(&self) -> anyhow::Result<()> {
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
        Ok(())
    }
}
