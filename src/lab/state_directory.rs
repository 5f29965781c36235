//! A throwaway `state.directory`.

use std::fs;
use std::path::PathBuf;

/// The tmpfs that every user may write to.
const PARENT: &str = "/dev/shm";

/// The gateway makes it, and it is removed when this is dropped.
#[derive(Debug)]
pub struct StateDirectory(pub PathBuf);

impl Default for StateDirectory {
    fn default() -> Self {
        Self(format!("{PARENT}/longhaul-lab-{:x}", fastrand::u64(..)).into())
    }
}

impl StateDirectory {
    /// The table that names it, for a file of settings.
    pub fn table(&self) -> String {
        format!("[state]\ndirectory = {:?}\n", self.0)
    }
}

impl Drop for StateDirectory {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}
