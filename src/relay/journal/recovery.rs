//! Reads what earlier processes have left in their journals, and trusts only what is whole.

use std::collections::{BTreeMap, HashMap};
use std::hash::BuildHasher;
use std::sync::Arc;

use super::GIVE_UP;
use super::archive::{Archive, Original, Place};
use super::format::{
    self, ALIVE_AT, Owner, PAGE, PAGES_AT, RECORD, RECORDS_TAG, Revision, Stamp, Unusable,
};
use crate::relay::checkpoint::{Checkpoint, Position};
use crate::tcp::Offset;
use crate::units::{Duration, Instant};
use crate::wire::{Key, Side, Sides};

/// A journal whose process has been dead for longer is stale: its hosts have given up by then.
const STALE_AFTER: Duration = GIVE_UP;
/// A process may have run this long after its last sign of life: the allocator's trim, and a heartbeat.
const SIGN_OF_LIFE: Duration = Duration::from_secs(2);

/// A connection that an earlier process knew.
#[derive(Debug)]
pub struct Inherited {
    pub(in crate::relay) checkpoint: Checkpoint,
    /// By the side that they come from.
    pub(in crate::relay) owed: Sides<Owed>,
    pub(in crate::relay) original: Original,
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
    connections: HashMap<Key, usize>,
    latest: Vec<Found>,
    /// The pages that hold nothing of use.
    spare: Vec<Place>,
}

/// The latest record of a connection, and its bytes from all journals.
#[derive(Debug)]
struct Found {
    /// The generation, and the number of the record in it.
    age: (u64, u64),
    checkpoint: Checkpoint,
    blocks: Sides<Vec<Block>>,
}

#[derive(Debug)]
struct Block {
    start: Offset,
    bytes: Vec<u8>,
    place: Place,
}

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
            spare: Vec::new(),
        }
    }

    /// Takes in what is sound in the archive's `file` of that number, and says what was not.
    pub fn read(
        &mut self,
        file: usize,
        mut pages: impl Iterator<Item = [u8; PAGE]>,
    ) -> Result<(), Unusable> {
        // Its process may never have had room for a first page.
        let Some(first) = pages.next().filter(|page| format::word(page, 0) != 0) else {
            return Ok(());
        };
        let theirs = self.ours.decode_sibling(&first)?;
        let shift = u64::wrapping_sub(theirs.epoch.total_micros(), self.ours.epoch.total_micros());
        let ours = |at: Instant| Instant::from_micros(at.total_micros().wrapping_add(shift as i64));
        let alive = ours(Instant::from_micros(format::word(&first, ALIVE_AT) as i64));
        let is_stale = alive < self.now - STALE_AFTER;

        let (mut records, mut blocks) = (Vec::new(), BTreeMap::<Owner, Vec<Block>>::new());
        let (mut count, mut damaged) = (1, 0);
        for page in pages {
            let (tag, place) = (format::word(&page, 0), (file, count));
            count += 1;
            if tag == RECORDS_TAG {
                damaged += read_records(&page, &mut records);
            } else if let Some((owner, start, bytes)) = format::decode_block(&page) {
                let bytes = bytes.to_vec();
                blocks.entry(owner).or_default().push(Block {
                    start,
                    bytes,
                    place,
                });
            } else {
                damaged += u64::from(tag != 0);
                self.spare.push(place);
            }
        }
        damaged += format::word(&first, PAGES_AT).saturating_sub(count as u64);
        // A connection that hangs for want of stale bytes is still worth a reset.
        records.retain(|record| !is_stale || record.checkpoint.owes());
        for record in records {
            let (id, mut checkpoint) = (record.id, record.checkpoint);
            (checkpoint.opened, checkpoint.seen) = (ours(checkpoint.opened), ours(checkpoint.seen));
            if !record.has_latest_clocks {
                checkpoint.seen = checkpoint.seen.max(alive + SIGN_OF_LIFE);
            }
            let mut take = |source| (!is_stale).then(|| blocks.remove(&Owner { id, source }))?;
            self.add(Found {
                age: (theirs.generation, record.number),
                checkpoint,
                blocks: Sides::from_fn(|source| take(source).unwrap_or_default()),
            });
        }
        self.spare
            .extend(blocks.values().flatten().map(|it| it.place));
        match damaged {
            _ if is_stale => Err(Unusable::Stale),
            0 => Ok(()),
            _ => Err(Unusable::Partly(damaged)),
        }
    }

    pub fn finish(self, archive: Arc<dyn Archive>) -> Recovered {
        let (mut recovered, spare) = (Recovered::default(), Original::first(archive, self.spare));
        for found in self.latest {
            let (checkpoint, mut blocks) = (found.checkpoint, found.blocks);
            let places = blocks.lan.iter().chain(&blocks.wan).map(|it| it.place);
            let (original, streams) = (spare.another(places.collect()), &checkpoint.streams);
            let owed = Sides::from_fn(|it| gather(std::mem::take(&mut blocks[it]), &streams[it]));
            let lacks = |side: Side| owed[side].start > streams[side].delivered;
            recovered.owing += usize::from(checkpoint.owes());
            recovered.incomplete += usize::from(Side::any(lacks));
            recovered.owed_bytes += (owed.lan.bytes.len() + owed.wan.bytes.len()) as u64;
            recovered.connections.push(Inherited {
                checkpoint,
                owed,
                original,
            });
        }
        spare.release();
        recovered
    }

    /// A crash can leave several records on the same ports, of which the latest counts. The others'
    /// bytes count too if they are of the same connection, which the time of its handshake shows.
    fn add(&mut self, mut found: Found) {
        let entry = self.connections.entry(found.checkpoint.key);
        let index = *entry.or_insert(self.latest.len());
        let Some(known) = self.latest.get_mut(index) else {
            return self.latest.push(found);
        };
        if known.age < found.age {
            std::mem::swap(known, &mut found);
        }
        for source in Side::BOTH {
            let blocks = &mut found.blocks[source];
            match known.checkpoint.opened == found.checkpoint.opened {
                true => known.blocks[source].append(blocks),
                false => self.spare.extend(blocks.iter().map(|it| it.place)),
            }
        }
    }
}

/// Returns how many of the page's records are damaged.
fn read_records(page: &[u8; PAGE], records: &mut Vec<Revision>) -> u64 {
    let slots = page.as_chunks::<RECORD>().0.iter().skip(1);
    let used = slots.filter(|slot| format::word(*slot, 0) != 0);
    let (count, before) = (used.clone().count(), records.len());
    records.extend(used.filter_map(format::decode_record));
    (before + count - records.len()) as u64
}

/// Joins the blocks, from the end of what `stream` owes back to its beginning or to a gap.
fn gather(mut blocks: Vec<Block>, stream: &Position) -> Owed {
    blocks.sort_by_key(|block| block.start);
    let (mut start, mut pieces) = (stream.data_end(), Vec::new());
    for block in blocks.into_iter().rev() {
        let (at, mut bytes) = (block.start, block.bytes);
        if at < start && start > stream.delivered && bytes.len() as u64 >= start - at {
            bytes.truncate((start - at) as usize);
            start = at.max(stream.delivered);
            bytes.drain(..(start - at) as usize);
            pieces.push(bytes);
        }
    }
    pieces.reverse();
    let bytes = pieces.concat();
    Owed { start, bytes }
}
