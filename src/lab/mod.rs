//! Places to try the gateway out: a model of a link, and throwaway networks of real kernel hosts.

pub mod bench;
pub mod case;
pub mod devices;
pub mod emulator;
pub mod figures;
pub mod forecast;
pub mod gateway;
pub mod host;
pub mod link;
pub mod mixed_traffic;
pub mod namespace;
pub mod path;
pub mod plot;
pub mod privilege;
pub mod process;
pub mod sender;
pub mod sim;
pub mod statistics;
mod syscalls;
pub mod testbed;
pub mod traffic;
pub mod transfers;

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

/// How long the lab waits for something that should take a moment, even on a busy machine.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Asks `done` again and again until it says yes, fails, or [`PATIENCE`] runs out.
pub fn wait_until(what: &str, mut done: impl FnMut() -> Result<bool>) -> Result<()> {
    let began = Instant::now();
    while !done()? {
        if began.elapsed() > PATIENCE {
            bail!("waited {} s in vain until {what}", PATIENCE.as_secs());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, std::num::NonZero::get)
}

/// What a thread has returned. Its panic is an error too.
fn joined<T>(outcome: std::thread::Result<Result<T>>) -> Result<T> {
    outcome.unwrap_or_else(|_| bail!("a thread of the lab panicked"))
}
