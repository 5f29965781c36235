//! The state directory: its lock, and files that only the gateway's user can read or has written.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, BufReader, Read};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::unistd::{AccessFlags, access, geteuid};

use super::mapped::{MappedFile, punch_hole};
use crate::port::Finding;
use crate::relay::{Archive, Journal, PAGE, Recovery, Stamp};
use crate::units::{self, Size};

const PRIVATE_DIRECTORY: u32 = 0o700;
const PRIVATE_FILE: u32 = 0o600;
const WRITABLE_BY_OTHERS: u32 = 0o022;
/// A process that is dying may hold the lock a little longer than the interface.
const LOCK_TRIES: (u32, Duration) = (50, Duration::from_millis(20));

#[derive(Debug, thiserror::Error)]
pub enum StateError {
    #[error(
        "cannot write to state.directory {directory:?}: {cause}; make it a directory of user {user}, with room for half of limits.memory",
        user = geteuid()
    )]
    Unwritable {
        directory: PathBuf,
        cause: io::Error,
    },
    #[error(
        "another gateway keeps the state of an interface of this name in {0:?}; give each a state.directory of its own"
    )]
    Taken(PathBuf),
}

#[derive(Debug)]
pub struct Directory {
    path: PathBuf,
    interface: String,
    _lock: File,
}

impl Directory {
    /// Makes it if need be, and locks the part that is the interface's.
    pub fn open(path: &Path, interface: &str) -> Result<Self, StateError> {
        let mut builder = DirBuilder::new();
        let made = builder.recursive(true).mode(PRIVATE_DIRECTORY).create(path);
        let name = path.join(format!("{interface}.lock"));
        let lock = made
            .and_then(|()| ensure_owned(path))
            .and_then(|()| private().write(true).create(true).open(name));
        let lock = lock.map_err(unwritable(path))?;
        let (tries, pause) = LOCK_TRIES;
        for _ in 0..tries {
            match lock.try_lock() {
                Ok(()) => {
                    return Ok(Self {
                        path: path.to_owned(),
                        interface: interface.to_owned(),
                        _lock: lock,
                    });
                }
                Err(TryLockError::WouldBlock) => thread::sleep(pause),
                Err(TryLockError::Error(cause)) => return Err(unwritable(path)(cause)),
            }
        }
        Err(StateError::Taken(path.to_owned()))
    }

    pub fn file(&self, suffix: &str) -> PathBuf {
        self.path.join(format!("{}.{suffix}", self.interface))
    }

    /// The interface's journals, each with its generation.
    pub fn journals(&self) -> Result<Vec<(u64, PathBuf)>, StateError> {
        let generation = |name: &str| {
            let numbers = name.strip_prefix(&self.interface)?.strip_prefix('.')?;
            let (generation, worker) = numbers.strip_suffix(".journal")?.split_once('.')?;
            worker.parse::<usize>().and(generation.parse()).ok()
        };
        let entries = fs::read_dir(&self.path).map_err(unwritable(&self.path))?;
        let journal =
            |entry: fs::DirEntry| Some((generation(entry.file_name().to_str()?)?, entry.path()));
        Ok(entries.flatten().filter_map(journal).collect())
    }

    pub fn read(&self, (number, file): (usize, &Path), recovery: &mut Recovery) -> io::Result<()> {
        let mut reader = BufReader::with_capacity(16 * PAGE, open_own(file)?);
        let pages = std::iter::from_fn(|| {
            let mut page = [0; PAGE];
            reader.read_exact(&mut page).ok().map(|()| page)
        });
        recovery.read(number, pages).map_err(io::Error::other)
    }

    /// A journal that has room for its first page, unless it `may_wait` for that.
    pub fn create(
        &self,
        now: units::Instant,
        stamp: &Stamp,
        worker: usize,
        may_wait: bool,
    ) -> Result<Journal, StateError> {
        let name = format!("{}.{worker}.journal", stamp.generation);
        self.replace(&name, |file| {
            let journal = Journal::new(now, Box::new(MappedFile::new(file)?), stamp);
            match journal.has_begun() || may_wait {
                true => Ok(journal),
                false => Err(io::ErrorKind::StorageFull.into()),
            }
        })
    }

    /// Gives the name to a new file once `fill` has succeeded, so that no crash leaves half of one.
    pub fn replace<T>(
        &self,
        suffix: &str,
        fill: impl FnOnce(File) -> io::Result<T>,
    ) -> Result<T, StateError> {
        let draft = self.file("new");
        // If one stays, the next step says why.
        let _ = fs::remove_file(&draft);
        let mut options = private();
        options.read(true).write(true).create_new(true);
        let filled = options.open(&draft).and_then(fill);
        let named = filled.and_then(|value| fs::rename(&draft, self.file(suffix)).map(|()| value));
        named.map_err(unwritable(&self.path))
    }
}

/// Whoever else could have written a file could make the gateway send bytes in a host's name.
pub fn open_own(path: &Path) -> io::Result<File> {
    let file = private().read(true).open(path)?;
    let found = file.metadata()?;
    let is_own = found.uid() == geteuid().as_raw() && found.mode() & WRITABLE_BY_OTHERS == 0;
    let problem = "it is not a file that only this user can have written";
    match found.is_file() && is_own {
        true => Ok(file),
        false => Err(io::Error::other(problem)),
    }
}

/// For `longhaul check`. It changes nothing.
pub fn check(path: &Path, memory: Size) -> Finding {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let nearest = absolute.ancestors().find(|it| it.exists()).unwrap_or(path);
    let usable = access(&nearest.join("."), AccessFlags::W_OK | AccessFlags::X_OK);
    let system = match usable.and_then(|()| statfs(nearest)) {
        Ok(system) => system,
        Err(cause) => return Finding::Problem(unwritable(path)(cause.into()).to_string()),
    };
    let block = system.block_size() as u64;
    let free = Size::from_bytes(system.blocks_available().saturating_mul(block));
    if free.bytes() < memory.bytes() / 2 {
        Finding::Warning(format!(
            "{path:?} has only {free} free; flows slow down unless it has room for half of limits.memory"
        ))
    } else if system.filesystem_type() != TMPFS_MAGIC {
        Finding::Warning(format!(
            "{path:?} is not on tmpfs, so users' traffic would be written to a disk; choose a state.directory under /run"
        ))
    } else {
        Finding::Good(format!("{path:?} can keep the state, and has {free} free"))
    }
}

/// In a place such as /dev/shm anybody could have made it first, and could then remove its files.
fn ensure_owned(directory: &Path) -> io::Result<()> {
    let owner = fs::metadata(directory)?.uid();
    match owner == 0 || owner == geteuid().as_raw() {
        true => Ok(()),
        false => Err(io::Error::other(format!("it belongs to user {owner}"))),
    }
}

/// Neither follows a link nor waits for a pipe.
fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options
        .mode(PRIVATE_FILE)
        .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
    options
}

fn unwritable(directory: &Path) -> impl Fn(io::Error) -> StateError {
    move |cause| StateError::Unwritable {
        directory: directory.to_owned(),
        cause,
    }
}

/// Those that earlier gateways have left. What cannot be wiped or removed is read again, and the newer records win.
#[derive(Debug)]
pub struct OldJournals(pub Vec<PathBuf>);

impl Archive for OldJournals {
    fn discard(&self, file: usize, range: Range<usize>) {
        if let Ok(file) = private().write(true).open(&self.0[file]) {
            let _ = punch_hole(&file, &range);
        }
    }

    fn remove_all(&self) {
        for file in &self.0 {
            let _ = fs::remove_file(file);
        }
    }
}
