//! What a gateway leaves for the next: the files of `state.directory`.
//!
//! | File | Holds |
//! |---|---|
//! | `<interface>.lock` | Nothing. The gateway that runs has it locked |
//! | `<interface>.<generation>.<worker>.journal` | One worker's connections, and the bytes that they owe |
//! | `<interface>.paths` | What has been learned of the paths |

mod directory;
mod mapped;
mod paths;
mod reset_guard;

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use nix::time::{ClockId, clock_gettime};
use tracing::{error, info, warn};

use crate::config::Config;
use crate::relay::{Inherited, Journal, Recovery, Stamp};
use directory::{Directory, OldJournals};

pub use directory::{StateError, check};
pub use paths::PathsFile;
pub use reset_guard::ResetGuard;

/// It is new for each boot, and so tells whose monotonic clock a time is on.
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// A state directory that has been opened, for the workers to share out.
#[derive(Default)]
pub struct State {
    pub connections: Vec<Inherited>,
    /// One for each worker, or none if the directory cannot be written.
    pub journals: Vec<Journal>,
    pub paths: Option<PathsFile>,
}

impl State {
    /// Traffic matters more than its state, so what goes wrong is logged and done without.
    /// `origin` is the relays' time zero.
    pub fn open(path: &Path, config: &Config, origin: Instant) -> Self {
        let mut state = Self::default();
        let outcome = Directory::open(path, &config.interface)
            .and_then(|directory| state.fill(directory, config, origin));
        if let Err(error) = outcome {
            error!(%error, "going on without state, so a crash would lose owed bytes");
        }
        state
    }

    pub fn owes_bytes(&self) -> bool {
        self.connections.iter().any(Inherited::owes)
    }

    fn fill(
        &mut self,
        directory: Directory,
        config: &Config,
        origin: Instant,
    ) -> Result<(), StateError> {
        let files = directory.journals()?;
        let newest = files.iter().map(|(generation, _)| *generation).max();
        let generation = newest.map_or(0, |it| it.wrapping_add(1));
        let stamp = stamp(&config.interface, generation, origin);
        let now = crate::units::relay_time(origin, Instant::now());
        let mut recovery = Recovery::new(now, stamp.clone());
        let files = Vec::from_iter(files.into_iter().map(|(_, file)| file));
        for (number, file) in files.iter().enumerate() {
            if let Err(cause) = directory.read((number, file), &mut recovery) {
                warn!(?file, %cause, "starting without this state, or without that part of it");
            }
        }
        let recovered = recovery.finish(Arc::new(OldJournals(files)));
        info!(
            connections = recovered.connections.len(),
            owing = recovered.owing,
            owed_bytes = recovered.owed_bytes,
            "read the state"
        );
        if recovered.incomplete > 0 {
            warn!(
                connections = recovered.incomplete,
                "owed bytes are missing from the state; connections that need them will be reset"
            );
        }
        self.connections = recovered.connections;
        // Owed bytes may be all that fills the directory, and then room comes as they are delivered.
        let may_wait = self.owes_bytes();
        let create = |worker| directory.create(now, &stamp, worker, may_wait);
        let journals: Result<_, _> = (0..config.port.workers).map(create).collect();
        self.paths = Some(PathsFile::new(directory, stamp));
        self.journals = journals?;
        Ok(())
    }
}

fn stamp(interface: &str, generation: u64, origin: Instant) -> Stamp {
    let boot = fs::read_to_string(BOOT_ID).unwrap_or_default();
    // `Instant` is on this clock too, but keeps its reading to itself.
    let clock = clock_gettime(ClockId::CLOCK_MONOTONIC);
    let clock = clock.map(std::time::Duration::from).unwrap_or_default();
    Stamp {
        origin: format!("{} {interface}", boot.trim()),
        generation,
        epoch: clock.saturating_sub(origin.elapsed()).into(),
    }
}
