//! Connections that come and go, and check every byte.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use longhaul::lab::PATIENCE;
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Testbed;
use longhaul::lab::traffic::{Load, Transfer, WrongByte};
use longhaul::units::Size;
use socket2::SockRef;

use crate::harm::{Harm, LONGEST_STALL};

/// Connections that are open at any time.
const USERS: u64 = 12;

#[derive(Default)]
pub struct Users {
    /// Only the LAN host can open a connection.
    is_behind_nat: bool,
    pub stop: AtomicBool,
    finished: AtomicU64,
    abandoned: AtomicU64,
    verified_bytes: AtomicU64,
}

impl Users {
    /// Keeps connections going for as long as `operate` runs. One that fails is counted as `harm`,
    /// and without that it ends the run.
    pub fn during<T>(
        bed: &Testbed,
        is_behind_nat: bool,
        harm: Option<&Harm>,
        random: &mut Rng,
        operate: impl FnOnce(&Self, &mut Rng) -> Result<T>,
    ) -> Result<T> {
        let users = &Self {
            is_behind_nat,
            ..Self::default()
        };
        let outcome = thread::scope(|scope| {
            let start = |mut random| scope.spawn(move || users.churn(bed, harm, &mut random));
            let threads: Vec<_> = (0..USERS).map(|_| random.fork()).map(start).collect();
            let operated = operate(users, random);
            users.stop.store(true, Relaxed);
            let mut ends = threads.into_iter().map(|thread| thread.join());
            ends.try_for_each(|end| end.ok().context("a user panicked")?)
                .and(operated)
        });
        println!("{}", users.summary());
        outcome
    }

    fn churn(&self, bed: &Testbed, harm: Option<&Harm>, random: &mut Rng) -> Result<()> {
        let longest_stall = harm.map_or(PATIENCE, |_| LONGEST_STALL);
        while !self.stop.load(Relaxed) {
            match (self.converse(bed, longest_stall, random), harm) {
                (Ok(()), _) => {}
                // A transfer ends at its first wrong byte.
                (Err(error), Some(harm)) if error.is::<WrongByte>() => {
                    harm.note_foreign(1, &format!("{error:#}"))
                }
                (Err(error), Some(harm)) => harm.note_loss(&format!("{error:#}")),
                (Err(error), None) => {
                    self.stop.store(true, Relaxed);
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    fn converse(&self, bed: &Testbed, longest_stall: Duration, random: &mut Rng) -> Result<()> {
        let mut hosts = [&bed.client, &bed.server]
            .map(|host| host.using(["reno", "cubic", "bbr"][random.usize(..3)]));
        if !self.is_behind_nat {
            random.shuffle(&mut hosts);
        }
        let ends = hosts[0].connect_to(&hosts[1], Family::BOTH[random.usize(..2)])?;
        let name = format!("{ends:?} between {hosts:?}");
        if random.u8(..10) == 0 {
            thread::sleep(Duration::from_millis(random.u64(..5000)));
        }
        let abandon = random.u8(..10) == 0;
        let patience = Duration::from_millis(random.u64(..1000));
        // A small buffer leaves the gateway with more than its reader has room for.
        if random.u8(..4) == 0 {
            SockRef::from(&ends.opener).set_recv_buffer_size(16 << 10)?;
        }
        let mut start = |from, to: &TcpStream| {
            to.set_read_timeout(Some(longest_stall))?;
            // As many of a few bytes as of a few kilobytes, and up to 1 MiB.
            let size = Size::from_bytes((random.f64() * 20.0).exp2() as u64);
            let load = if abandon {
                Load::Time(patience)
            } else {
                Load::Bytes(size)
            };
            Transfer::start(from, to, load, random.u64(..))
        };
        let transfers = [
            start(&ends.opener, &ends.acceptor)?,
            start(&ends.acceptor, &ends.opener)?,
        ];
        for transfer in transfers {
            let delivery = transfer.finish().with_context(|| name.clone())?;
            self.verified_bytes.fetch_add(delivery.bytes(), Relaxed);
        }
        let count = if abandon {
            &self.abandoned
        } else {
            &self.finished
        };
        count.fetch_add(1, Relaxed);
        Ok(())
    }

    pub fn summary(&self) -> String {
        format!(
            "{} connections finished, {} were abandoned on purpose, {} MB verified",
            self.finished.load(Relaxed),
            self.abandoned.load(Relaxed),
            self.verified_bytes.load(Relaxed) / 1_000_000,
        )
    }
}
