//! Whether batches of reads pay on this machine, found by timing both ways.
//!
//! It depends on how the processor's vulnerabilities are mitigated. Page table isolation makes
//! entering the kernel cost more than copying a packet, and then a batch wins. Safe RET makes every
//! return inside the kernel dear, and then AIO's longer way through it loses.

use std::io;
use std::time::{Duration, Instant};

use crate::port::tap::Tap;
use crate::port::tap::aio::{Context, MOST_READS, Outcomes};

/// The length of a timed batch, which is that of a typical one.
const TIMED_READS: usize = MOST_READS / 2;
/// Each way is timed this often. Its best time counts, since an interrupt only ever adds to one.
const ROUNDS: usize = 8;

#[derive(Default)]
pub enum Batching {
    /// A process with an AIO context takes about 40 ms longer to end, so it has none until needed.
    #[default]
    Untried,
    On(Context),
    Off,
}

impl Batching {
    /// Without a `setting`, this takes about 0.2 ms. It takes no frame from `tap`.
    pub fn choose(setting: Option<bool>, tap: &Tap) -> Self {
        let chosen = match setting {
            Some(true) => Context::new().map(Self::On),
            Some(false) => Ok(Self::Off),
            None => Self::time_and_choose(tap),
        };
        chosen.unwrap_or_else(|error| Self::refused(&error))
    }

    pub fn refused(error: &io::Error) -> Self {
        tracing::info!(%error, "the kernel refused AIO; reading one packet at a time");
        Self::Off
    }

    fn time_and_choose(tap: &Tap) -> io::Result<Self> {
        let mut context = Context::new()?;
        let [single, batched] = time_reads(tap, &mut context)?;
        let way = match batched < single {
            true => "packets in batches",
            false => "one packet at a time",
        };
        tracing::info!(?single, ?batched, "reading {way}, which is faster here");
        if batched < single {
            return Ok(Self::On(context));
        }
        // Dropping it takes those 40 ms too, which no frame should wait for.
        drop(std::thread::Builder::new().spawn(move || drop(context)));
        Ok(Self::Off)
    }
}

/// What one read costs singly, and in a batch.
/// A read of no bytes goes all the way to the driver, which returns without a look at its queue.
fn time_reads(tap: &Tap, context: &mut Context) -> io::Result<[Duration; 2]> {
    let (mut single, mut batched) = (Duration::MAX, Duration::MAX);
    let mut outcomes = Outcomes::new();
    for _ in 0..ROUNDS {
        let began = Instant::now();
        outcomes.clear();
        outcomes.extend((0..TIMED_READS).map(|_| tap.try_read(&mut [])));
        let halfway = Instant::now();
        let rooms = (0..TIMED_READS).map(|_| &mut [][..]);
        context.read(tap, rooms, &mut outcomes)?;
        batched = batched.min(halfway.elapsed() / TIMED_READS as u32);
        single = single.min((halfway - began) / TIMED_READS as u32);
    }
    Ok([single, batched])
}
