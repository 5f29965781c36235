//! The slow chores of keeping state: saving what is known of the paths, and guarding against resets.

use std::sync::{Arc, mpsc};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Context;

use crate::path::HostCache;
use crate::port::state::{PathsFile, ResetGuard, State};
use crate::port::{BypassList, Complaint, WorkerSetup};
use crate::units::relay_time;

/// How often it looks whether conntrack has come into use.
const TICK: Duration = Duration::from_millis(250);
/// How often the paths are saved, and the guard is put back if a firewall's reload has removed it.
const ROUND: Duration = Duration::from_secs(2);

const FAILURE: &str = "cannot keep a part of the state";

struct Chores {
    interface: String,
    paths: Option<PathsFile>,
    host_cache: Arc<HostCache>,
    /// It has the present policy.
    bypass_list: BypassList,
    origin: Instant,
}

/// It has a thread of its own, since a file or netlink can take long.
pub struct StateSaver {
    /// Takes whether bytes have been left for a successor.
    finish: mpsc::Sender<bool>,
    thread: JoinHandle<()>,
}

impl StateSaver {
    /// Gives the `setup` what the last gateway knew of the paths, and goes on saving that.
    pub fn start(
        state: &mut State,
        interface: &str,
        setup: &WorkerSetup,
        bypass_list: &BypassList,
    ) -> anyhow::Result<Self> {
        if let Some(paths) = &state.paths {
            let now = relay_time(setup.origin, Instant::now());
            paths.load(now, &setup.host_cache, &setup.policy);
        }
        let chores = Chores {
            interface: interface.to_owned(),
            paths: state.paths.take(),
            host_cache: Arc::clone(&setup.host_cache),
            bypass_list: bypass_list.clone(),
            origin: setup.origin,
        };
        let (finish, finished) = mpsc::channel();
        let builder = thread::Builder::new().name("state_saver".into());
        let thread = builder.spawn(move || chores.run(&finished));
        let thread = thread.context("cannot start a thread")?;
        Ok(Self { finish, thread })
    }

    pub fn finish(self, has_left_bytes: bool) {
        // Both fail only if the thread has panicked, which it has said itself.
        let _ = self.finish.send(has_left_bytes);
        let _ = self.thread.join();
    }
}

impl Chores {
    fn run(self, finished: &mpsc::Receiver<bool>) {
        let mut guard = ResetGuard::new(&self.interface);
        let [mut guard_log, mut paths_log] = [(); 2].map(|()| Complaint::new(FAILURE));
        let (mut is_guarding, mut next_round) = (false, Instant::now() + ROUND);
        let has_left_bytes = loop {
            let is_round = Instant::now() >= next_round;
            if is_round {
                next_round = Instant::now() + ROUND;
                paths_log.note(self.save());
            }
            if (is_guarding && is_round) || (!is_guarding && ResetGuard::is_needed()) {
                is_guarding = true;
                guard_log.note(guard.install());
            }
            match finished.recv_timeout(if is_guarding { ROUND } else { TICK }) {
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                outcome => break outcome.unwrap_or(true),
            }
        };
        paths_log.note(self.save());
        if !has_left_bytes {
            guard_log.note(guard.remove());
        }
    }

    fn save(&self) -> anyhow::Result<()> {
        if let Some(paths) = &self.paths {
            let now = relay_time(self.origin, Instant::now());
            paths.save(now, &self.host_cache, &self.bypass_list.policy())?;
        }
        Ok(())
    }
}
