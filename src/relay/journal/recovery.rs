//! Reads what earlier processes have left in their journals, and trusts only what is whole.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;

use smoltcp::time::{Duration, Instant};

use super::format::{self, ALIVE_AT, Owner, PAGE, PAGES_AT, RECORD, RECORDS_TAG, Revision, Stamp};
use crate::relay::flow::GIVE_UP;
use crate::relay::resume::checkpoint::{Checkpoint, Position};
use crate::tcp::Offset;
use crate::wire::frame::{Side, Sides};
use crate::wire::key::Key;

/// A journal whose process has been dead for longer is stale: its hosts have given up by then.
const STALE_AFTER: Duration = GIVE_UP;

/// Why a journal, or a part of it, was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it is damaged, or is no state file")]
    Damaged,
    #[error("its format has version {0}, which this program does not know")]
    Version(u32),
    #[error("it is from another machine, another boot or another interface")]
    Foreign,
    #[error("its gateway ended over {} minutes ago", STALE_AFTER.secs() / 60)]
    Stale,
    #[error("{0} of its pages or records are damaged or missing")]
    Partly(u64),
}

/// A connection that an earlier process knew.
#[derive(Debug)]
pub struct Inherited {
    pub(in crate::relay) checkpoint: Checkpoint,
    /// By the side that they come from.
    pub(in crate::relay) owed: Sides<Owed>,
}

/// The last of the bytes that a direction owes, as far back as they are whole.
#[derive(Debug)]
pub struct Owed {
    pub start: Offset,
    pub bytes: Vec<u8>,
}

#[derive(Debug, Default)]
pub struct Recovered {
    pub connections: Vec<Inherited>,
    pub owing: usize,
    pub owed_bytes: u64,
    /// Those of the owing whose bytes are not all there.
    pub incomplete: usize,
}

/// Gathers the journals of one origin.
#[derive(Debug)]
pub struct Recovery {
    now: Instant,
    ours: Stamp,
    /// Each with the generation and the number of its record.
    connections: HashMap<Key, usize>,
    latest: Vec<((u64, u64), Inherited)>,
}

type Blocks = BTreeMap<(Owner, Offset), Vec<u8>>;

impl Inherited {
    pub fn owes(&self) -> bool {
        self.checkpoint.owes()
    }

    /// The number by which [`Affinity::Hashed`](crate::relay::Affinity::Hashed) names its relay.
    pub fn hash(&self, hasher: &impl BuildHasher) -> u64 {
        hasher.hash_one(self.checkpoint.key)
    }
}

impl Recovery {
    /// `now` is on the clock of the relay whose stamp is `ours`.
    pub fn new(now: Instant, ours: Stamp) -> Self {
        Self {
            now,
            ours,
            connections: HashMap::new(),
            latest: Vec::new(),
        }
    }

    /// Takes in what is sound in one journal, and says what was not.
    pub fn read(&mut self, mut pages: impl Iterator<Item = [u8; PAGE]>) -> Result<(), Unusable> {
        let first = pages.next().ok_or(Unusable::Damaged)?;
        let theirs = self.ours.decode_sibling(&first)?;
        let shift = theirs
            .epoch
            .total_micros()
            .wrapping_sub(self.ours.epoch.total_micros());
        let ours = |at: Instant| Instant::from_micros(at.total_micros().wrapping_add(shift as i64));
        let alive = ours(Instant::from_micros(format::word(&first, ALIVE_AT) as i64));
        let is_stale = alive < self.now - STALE_AFTER;

        let (mut records, mut blocks) = (Vec::new(), Blocks::new());
        let (mut count, mut damaged) = (1, 0);
        for page in pages {
            count += 1;
            damaged += read_page(&page, &mut records, &mut blocks);
        }
        damaged += format::word(&first, PAGES_AT).saturating_sub(count);
        // A connection that hangs for want of stale bytes is still worth a reset.
        if is_stale {
            blocks.clear();
            records.retain(|record| record.checkpoint.owes());
        }
        // A crash can leave two records of one connection. The later gets the bytes.
        records.sort_by_key(|record| std::cmp::Reverse(record.number));
        for record in records {
            let Revision {
                id, mut checkpoint, ..
            } = record;
            (checkpoint.opened, checkpoint.seen) = (ours(checkpoint.opened), ours(checkpoint.seen));
            let owed = Sides::from_fn(|source| {
                gather(
                    &mut blocks,
                    Owner { id, source },
                    &checkpoint.streams[source],
                )
            });
            self.add(
                (theirs.generation, record.number),
                Inherited { checkpoint, owed },
            );
        }
        match damaged {
            _ if is_stale => Err(Unusable::Stale),
            0 => Ok(()),
            _ => Err(Unusable::Partly(damaged)),
        }
    }

    pub fn finish(self) -> Recovered {
        let mut recovered = Recovered::default();
        for (_, inherited) in self.latest {
            let (streams, owed) = (&inherited.checkpoint.streams, &inherited.owed);
            let lacks = |side: Side| owed[side].start > streams[side].delivered;
            recovered.owing += usize::from(inherited.checkpoint.owes());
            recovered.incomplete += usize::from(Side::BOTH.into_iter().any(lacks));
            recovered.owed_bytes += (owed.lan.bytes.len() + owed.wan.bytes.len()) as u64;
            recovered.connections.push(inherited);
        }
        recovered
    }

    fn add(&mut self, age: (u64, u64), inherited: Inherited) {
        let index = *self
            .connections
            .entry(inherited.checkpoint.key)
            .or_insert(self.latest.len());
        match self.latest.get_mut(index) {
            Some(known) if known.0 < age => *known = (age, inherited),
            Some(_) => {}
            None => self.latest.push((age, inherited)),
        }
    }
}

/// Returns how many of its parts are damaged.
fn read_page(page: &[u8; PAGE], records: &mut Vec<Revision>, blocks: &mut Blocks) -> u64 {
    match format::word(page, 0) {
        0 => 0,
        RECORDS_TAG => {
            let slots = page.as_chunks::<RECORD>().0.iter().skip(1);
            let used = slots.filter(|slot| format::word(*slot, 0) != 0);
            let (count, before) = (used.clone().count(), records.len());
            records.extend(used.filter_map(format::decode_record));
            (before + count - records.len()) as u64
        }
        _ => format::decode_block(page).map_or(1, |(owner, start, bytes)| {
            blocks.insert((owner, start), bytes.to_vec());
            0
        }),
    }
}

/// Takes the owner's blocks, from the end of what `stream` owes back to its beginning or to a gap.
fn gather(blocks: &mut Blocks, owner: Owner, stream: &Position) -> Owed {
    let own = blocks.extract_if((owner, 0)..=(owner, Offset::MAX), |_, _| true);
    let (mut start, mut pieces) = (stream.data_end(), Vec::new());
    for ((_, at), mut bytes) in Vec::from_iter(own).into_iter().rev() {
        if at >= start {
            continue;
        }
        if start <= stream.delivered || (bytes.len() as u64) < start - at {
            break;
        }
        bytes.truncate((start - at) as usize);
        start = at.max(stream.delivered);
        bytes.drain(..(start - at) as usize);
        pieces.push(bytes);
    }
    pieces.reverse();
    Owed {
        start,
        bytes: pieces.concat(),
    }
}
