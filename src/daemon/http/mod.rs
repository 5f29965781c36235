//! HTTP/1.1 with bounds on size and time, for the admin server, the commands and the lab.

pub mod client;
pub mod server;
pub mod streaming;

use anyhow::{Context, Result};
use tokio::runtime::Builder;

/// Runs `work` on the calling thread. The tasks that it spawns end with it.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.context("cannot start the runtime")?.block_on(work)
}
