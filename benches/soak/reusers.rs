//! Users who abort a stalled transfer while the gateway is away, and reconnect from the same port.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::Duration;

use anyhow::Result;
use fastrand::Rng;
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Testbed;

use crate::harm::{Harm, LONGEST_STALL};
use crate::reusing_user::{Outcome, Stalled};

const REUSERS: usize = 4;
const TRIES: usize = 4;
/// The gateway stays away until the users have reconnected, so they must not take long.
const PATIENCE: Duration = Duration::from_millis(400);
const REST_MILLISECONDS: std::ops::Range<u64> = 0..2000;

#[derive(Default)]
pub struct Reusers {
    /// New connections that stood within held bytes when the gateway returned.
    pub overlaps: AtomicU64,
    whole: AtomicU64,
}

/// The users whose transfers have stalled. Dropping it sends them home.
pub struct Queue(Receiver<Sender<Cue>>);

/// Tells a user that the gateway is away. Each side speaks by dropping its end of a channel.
struct Cue {
    reconnected: Sender<()>,
    gateway_returns: Receiver<()>,
}

/// Keeps the users who have reconnected at rest, until it is dropped.
pub struct Resting {
    _users: Vec<Sender<()>>,
}

impl Reusers {
    /// Keeps transfers stalling for as long as `operate` runs.
    pub fn during<T>(
        &self,
        (bed, is_behind_nat): (&Testbed, bool),
        harm: &Harm,
        random: &mut Rng,
        operate: impl FnOnce(Queue, &mut Rng) -> T,
    ) -> T {
        let (offers, queue) = mpsc::channel();
        thread::scope(|scope| {
            for _ in 0..REUSERS {
                let (offers, mut random) = (offers.clone(), random.fork());
                scope.spawn(move || {
                    loop {
                        match stall(bed, is_behind_nat, &mut random) {
                            Ok(old) => match wait_for_gap(&offers) {
                                Some(cue) => self.reuse(old, cue, harm, &mut random),
                                None => return,
                            },
                            Err(error) => return harm.note_loss(&format!("{error:#}")),
                        }
                    }
                });
            }
            operate(Queue(queue), random)
        })
    }

    pub fn summary(&self) -> String {
        let (overlaps, whole) = (self.overlaps.load(Relaxed), self.whole.load(Relaxed));
        format!(
            "{overlaps} new connections stood within held bytes, {whole} on reused ports ended whole"
        )
    }

    fn reuse(&self, old: Stalled, cue: Cue, harm: &Harm, random: &mut Rng) {
        let held = match old.held() {
            Ok(held) => held,
            Err(error) => return harm.note_loss(&format!("a stalled transfer: {error:#}")),
        };
        let depth = if random.bool() {
            0
        } else {
            random.usize(..held.max(1))
        };
        // No gateway is on the path, so a failure here is the lossy path's.
        let Ok(new) = old.replace(depth, PATIENCE) else {
            return;
        };
        self.overlaps.fetch_add(u64::from(held > 0), Relaxed);
        drop(cue.reconnected);
        let _ = cue.gateway_returns.recv();
        match new.finish(Duration::from_millis(random.u64(REST_MILLISECONDS))) {
            Outcome::Whole => drop(self.whole.fetch_add(1, Relaxed)),
            Outcome::Foreign(bytes) => harm.note_foreign(bytes as u64, "on reused ports"),
            Outcome::EarlyEof => harm.note_foreign(0, "an early end of file on reused ports"),
            Outcome::Lost(how) => harm.note_loss(&format!("on reused ports: {how}")),
        }
    }
}

impl Queue {
    /// To be called while frames go around the gateway. Returns once the users have reconnected.
    pub fn reuse_ports(&self) -> Resting {
        let (reconnected, all_reconnected) = mpsc::channel();
        let cue = |user: Sender<Cue>| {
            let (resting, gateway_returns) = mpsc::channel();
            let cue = Cue {
                reconnected: reconnected.clone(),
                gateway_returns,
            };
            user.send(cue).ok().map(|()| resting)
        };
        let users = self.0.try_iter().filter_map(cue).collect();
        drop(reconnected);
        let _ = all_reconnected.recv();
        Resting { _users: users }
    }
}

/// Behind NAT only the LAN host can open a connection, so there are only uploads.
fn stall(bed: &Testbed, is_behind_nat: bool, random: &mut Rng) -> Result<Stalled> {
    let mut hosts = [&bed.client, &bed.server];
    if !is_behind_nat {
        random.shuffle(&mut hosts);
    }
    let family = Family::BOTH[random.usize(..2)];
    let mut open = || Stalled::open(hosts[0], hosts[1], family, random.u64(..), LONGEST_STALL);
    // A connection whose handshake falls into a gap is never spliced, so another takes its place.
    for _ in 1..TRIES {
        let stalled = open()?;
        if stalled.held()? > 0 {
            return Ok(stalled);
        }
    }
    open()
}

fn wait_for_gap(offers: &Sender<Sender<Cue>>) -> Option<Cue> {
    let (offer, cue) = mpsc::channel();
    offers.send(offer).ok()?;
    cue.recv().ok()
}
