//! The journal's format. Numbers are little-endian, and checksums are CRC-32.
//!
//! ```text
//! page 0   magic | version | checksum | generation | epoch | origin | ... | alive | pages
//! records  tag | ... then 15 slots of 256 bytes: tag with checksum | id | revision | checkpoint
//! block    tag with length and checksum | id | source | offset | up to 4,064 owed bytes
//! ```
//!
//! A tag is one word. A page or a slot whose tag is zero is free.

use std::num::NonZero;

use bytes::{Buf, BufMut};
use smoltcp::wire::{IpAddress, IpEndpoint, Ipv6Address, TcpSeqNumber};

use super::GIVE_UP;
use crate::relay::checkpoint::{Checkpoint, Endpoint, MOST_IN_FLIGHT, Position};
use crate::tcp::{Offset, Terms, first_offset};
use crate::units::{Duration, Instant};
use crate::wire::{HeaderTemplate, Key, LARGEST_SCALE, Side, Sides};

const VERSION: u32 = 1;
const MAGIC: [u8; 8] = *b"LONGHAUL";
/// A window scale takes the lower half of its byte. The upper says how its host reads windows.
const SCALE_BITS: u8 = 4;

pub const PAGE: usize = 4096;
pub const WORD: usize = 8;
pub const RECORD: usize = 256;
pub const BLOCK_HEADER: usize = 32;
pub const BLOCK_PAYLOAD: usize = PAGE - BLOCK_HEADER;

/// The part of the first page that never changes, and where its checksum's cover begins.
const STAMP: usize = 128;
const COVERED_FROM: usize = 16;
const ORIGIN: usize = 96;
/// The words that say when the process last ran, and how many pages there are.
pub const ALIVE_AT: usize = STAMP;
pub const PAGES_AT: usize = STAMP + WORD;

pub const RECORDS_TAG: u64 = u64::from_le_bytes(*b"records.");
const RECORD_KIND: u16 = u16::from_le_bytes(*b"cp");
const BLOCK_KIND: u16 = u16::from_le_bytes(*b"ow");

/// Whose a journal is.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stamp {
    /// Names the clock and the interface. Only the first 96 bytes count.
    pub origin: String,
    /// It is higher for each process.
    pub generation: u64,
    /// The relay's time zero, on the clock that `origin` names.
    pub epoch: Duration,
}

/// Whose a block's bytes are.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Owner {
    pub id: u64,
    pub source: Side,
}

/// One write of a connection's record.
#[derive(Debug)]
pub struct Revision {
    pub id: u64,
    pub number: u64,
    /// No later TSval has gone with its owed bytes. The first release did not keep to that.
    pub has_latest_clocks: bool,
    pub checkpoint: Checkpoint,
}

/// Goes on from the checksum `so_far`, which is zero at the start.
pub fn checksum(so_far: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(so_far);
    hasher.update(bytes);
    hasher.finalize()
}

pub fn word(page: &[u8], at: usize) -> u64 {
    (&page[at..]).try_get_u64_le().unwrap_or(0)
}

fn tag(kind: u16, length: usize, sum: u32) -> u64 {
    u64::from(kind) | (length as u64) << 16 | u64::from(sum) << 32
}

pub fn block_tag(length: usize, sum: u32) -> u64 {
    tag(BLOCK_KIND, length, sum)
}

/// Why a journal, or a part of it, was not used.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Unusable {
    #[error("it is damaged, or is no state file")]
    Damaged,
    #[error("its format has version {0}, which this program does not know")]
    Version(u32),
    #[error("it is from another machine, another boot or another interface")]
    Foreign,
    #[error("its gateway ended over {} minutes ago", GIVE_UP.secs() / 60)]
    Stale,
    #[error("{0} of its pages or records are damaged or missing")]
    Partly(u64),
}

impl Stamp {
    pub fn encode(&self) -> [u8; STAMP] {
        let mut bytes = [0; STAMP];
        let (mut head, covered) = bytes.split_at_mut(COVERED_FROM);
        let mut to = &mut covered[..];
        to.put_u64_le(self.generation);
        to.put_u64_le(self.epoch.total_micros());
        to.put_slice(&self.padded_origin());
        head.put_slice(&MAGIC);
        head.put_u32_le(VERSION);
        head.put_u32_le(checksum(0, covered));
        bytes
    }

    /// Reads the first page of a journal that must have the same origin as this.
    pub fn decode_sibling(&self, page: &[u8; PAGE]) -> Result<Self, Unusable> {
        let mut from = page.strip_prefix(&MAGIC).ok_or(Unusable::Damaged)?;
        let (version, sum) = (from.get_u32_le(), from.get_u32_le());
        if version != VERSION {
            return Err(Unusable::Version(version));
        }
        if sum != checksum(0, &page[COVERED_FROM..STAMP]) {
            return Err(Unusable::Damaged);
        }
        let theirs = Self {
            origin: self.origin.clone(),
            generation: from.get_u64_le(),
            epoch: Duration::from_micros(from.get_u64_le()),
        };
        let is_sibling = from.starts_with(&self.padded_origin());
        is_sibling.then_some(theirs).ok_or(Unusable::Foreign)
    }

    fn padded_origin(&self) -> [u8; ORIGIN] {
        padded(self.origin.as_bytes())
    }
}

impl Owner {
    /// What follows a block's tag.
    pub fn encode(self, start: Offset) -> [u8; BLOCK_HEADER - WORD] {
        let mut bytes = [0; BLOCK_HEADER - WORD];
        let mut to = &mut bytes[..];
        to.put_u64_le(self.id);
        to.put_u64_le((self.source == Side::Wan).into());
        to.put_u64_le(start);
        bytes
    }
}

/// `None` unless the page is a sound block.
pub fn decode_block(page: &[u8; PAGE]) -> Option<(Owner, Offset, &[u8])> {
    let found = word(page, 0);
    let length = usize::from((found >> 16) as u16);
    let mut from = page.get(WORD..BLOCK_HEADER + length)?;
    (found == block_tag(length, checksum(0, from))).then_some(())?;
    let (id, source) = (from.get_u64_le(), side(from.get_u64_le() == 1));
    Some((Owner { id, source }, from.get_u64_le(), from))
}

/// Returns the slot's tag, and what follows it.
pub fn encode_record(id: u64, revision: u64, it: &Checkpoint) -> (u64, [u8; RECORD - WORD]) {
    let mut body = [0; RECORD - WORD];
    let is_v6 = matches!(it.key.hosts.lan.addr, IpAddress::Ipv6(_));
    let mut to = &mut body[..];
    to.put_u64_le(id);
    to.put_u64_le(revision);
    to.put_i64_le(it.opened.total_micros());
    to.put_i64_le(it.seen.total_micros());
    to.put_u16_le(it.key.vlans[0]);
    to.put_u16_le(it.key.vlans[1]);
    to.put_u8(pack([is_v6, it.server == Side::Wan, it.extended, true]));
    for side in Side::BOTH {
        encode_side(&mut to, it, side);
    }
    (tag(RECORD_KIND, 0, checksum(0, &body)), body)
}

fn encode_side(to: &mut &mut [u8], it: &Checkpoint, side: Side) {
    let (address, host, stream) = (it.key.hosts[side], &it.hosts[side], &it.streams[side]);
    let (template, terms) = (&host.template, &host.terms);
    let octets = match address.addr {
        IpAddress::Ipv4(address) => address.to_ipv6_mapped().octets(),
        IpAddress::Ipv6(address) => address.octets(),
    };
    let link = template.link_header();
    // Zero says that it reads the other host's windows as they are meant, and the rest count from one.
    let is_misread = terms.reading_scale != it.hosts[side.other()].terms.scale;
    let misread = u8::from(is_misread) * (terms.reading_scale + 1);
    let micros = |rtt: Duration| rtt.total_micros().clamp(1, u32::MAX.into()) as u32;
    let (has_clock, is_closed) = (terms.tsval.is_some(), stream.is_closed());
    let (dont_fragment, ends_in_data) = (template.dont_fragment, !stream.may_have_closed);
    let (sack, ecn) = (terms.sack, terms.ecn);
    let flags = [dont_fragment, sack, ecn, has_clock, is_closed, ends_in_data];
    to.put_slice(&octets);
    to.put_u16_le(address.port);
    to.put_slice(&[link.len() as u8, template.dscp, template.hop_limit]);
    to.put_u8(terms.scale | misread << SCALE_BITS);
    to.put_slice(&padded::<{ HeaderTemplate::MAX_LINK_LEN }>(link));
    to.put_u8(pack(flags));
    to.put_u32_le(template.flow_label);
    to.put_u32_le(terms.tsval.unwrap_or(0));
    to.put_i32_le(host.initial_seq.0);
    to.put_u32_le(host.mss);
    to.put_u32_le(host.window);
    to.put_u32_le(host.min_rtt.map_or(0, micros));
    to.put_u32_le(host.cwnd);
    to.put_u32_le(stream.segment_size);
    to.put_u64_le(stream.delivered);
    to.put_u64_le(stream.end);
}

/// `None` unless the slot is a sound record. Its times are those of the process that wrote it.
pub fn decode_record(slot: &[u8; RECORD]) -> Option<Revision> {
    let from = &mut &slot[..];
    (from.get_u64_le() == tag(RECORD_KIND, 0, checksum(0, from))).then_some(())?;
    let (id, number) = (from.get_u64_le(), from.get_u64_le());
    let [opened, seen] = [from.get_i64_le(), from.get_i64_le()].map(Instant::from_micros);
    let vlans = [from.get_u16_le(), from.get_u16_le()];
    let [is_v6, is_server_on_wan, extended, has_latest_clocks] = unpack(from.get_u8());
    let (mut lan, mut wan) = (decode_side(from, is_v6)?, decode_side(from, is_v6)?);
    let scales = [wan.1.terms.scale, lan.1.terms.scale];
    for (terms, others) in [&mut lan.1.terms, &mut wan.1.terms].into_iter().zip(scales) {
        terms.reading_scale = terms.reading_scale.checked_sub(1).unwrap_or(others);
    }
    let checkpoint = Checkpoint {
        key: Key::new(vlans, Side::Lan, lan.0, wan.0),
        server: side(is_server_on_wan),
        extended,
        opened,
        seen,
        hosts: Sides::of(Side::Lan, lan.1, wan.1),
        streams: Sides::of(Side::Lan, lan.2, wan.2),
    };
    Some(Revision {
        id,
        number,
        has_latest_clocks,
        checkpoint,
    })
}

/// The host's `reading_scale` is left as it was encoded, since that depends on the other side.
fn decode_side(from: &mut &[u8], is_v6: bool) -> Option<(IpEndpoint, Endpoint, Position)> {
    let address = Ipv6Address::from(from.get_u128());
    let address = match is_v6 {
        true => IpAddress::Ipv6(address),
        false => IpAddress::Ipv4(address.to_ipv4_mapped()?),
    };
    let address = IpEndpoint::new(address, from.get_u16_le());
    let [link_length, dscp, hop_limit, scales] = from.get_u32().to_be_bytes();
    let scale = scales % (1 << SCALE_BITS);
    let link = from.split_off(..HeaderTemplate::MAX_LINK_LEN)?;
    let [dont_fragment, sack, ecn, has_clock, is_closed, ends_in_data] = unpack(from.get_u8());
    let mut template = HeaderTemplate::behind(link.get(..link_length.into())?);
    (template.dscp, template.hop_limit) = (dscp, hop_limit);
    (template.flow_label, template.dont_fragment) = (from.get_u32_le(), dont_fragment);
    let host = Endpoint {
        template,
        terms: Terms {
            scale,
            reading_scale: scales >> SCALE_BITS,
            sack,
            ecn,
            tsval: Some(from.get_u32_le()).filter(|_| has_clock),
        },
        initial_seq: TcpSeqNumber(from.get_i32_le()),
        mss: from.get_u32_le(),
        window: from.get_u32_le(),
        min_rtt: NonZero::new(from.get_u32_le()).map(|it| Duration::from_micros(it.get().into())),
        cwnd: from.get_u32_le(),
    };
    let segment_size = from.get_u32_le();
    let (delivered, end) = (from.get_u64_le(), from.get_u64_le());
    let is_sound = scale <= LARGEST_SCALE
        && (1..=u16::MAX.into()).contains(&host.mss)
        && (first_offset(host.initial_seq)..=end).contains(&delivered);
    is_sound.then(|| {
        let stream = Position {
            delivered,
            end,
            highest: end,
            limit: end + MOST_IN_FLIGHT,
            fin: is_closed.then_some(end - 1),
            may_have_closed: !ends_in_data,
            segment_size,
        };
        (address, host, stream)
    })
}

fn side(is_wan: bool) -> Side {
    if is_wan { Side::Wan } else { Side::Lan }
}

fn padded<const N: usize>(bytes: &[u8]) -> [u8; N] {
    let (mut padded, length) = ([0; N], bytes.len().min(N));
    padded[..length].copy_from_slice(&bytes[..length]);
    padded
}

/// One byte, whose lowest bit is the first flag.
fn pack<const N: usize>(flags: [bool; N]) -> u8 {
    flags.iter().rfold(0, |bits, &it| bits << 1 | u8::from(it))
}

fn unpack<const N: usize>(bits: u8) -> [bool; N] {
    std::array::from_fn(|index| bits >> index & 1 == 1)
}
