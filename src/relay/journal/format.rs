//! The journal's format. Numbers are little-endian, and checksums are CRC-32.
//!
//! ```text
//! page 0   magic | version | checksum | generation | epoch | origin | ... | alive | pages
//! records  tag | ... then 15 slots of 256 bytes: tag with checksum | id | revision | checkpoint
//! block    tag with length and checksum | id | source | offset | up to 4,064 owed bytes
//! ```
//!
//! A tag is one word. A page or a slot whose tag is zero is free.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::{IpAddress, IpEndpoint, Ipv6Address, TcpSeqNumber};

use super::GIVE_UP;
use crate::relay::checkpoint::{Checkpoint, Endpoint, MOST_IN_FLIGHT, Position};
use crate::tcp::{Offset, Terms, first_offset};
use crate::wire::frame::{Side, Sides};
use crate::wire::key::Key;
use crate::wire::parse::HeaderTemplate;
use crate::wire::tcp_header::LARGEST_SCALE;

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
    Reader(&page[at..]).take().map_or(0, u64::from_le_bytes)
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
        Writer(&mut bytes[COVERED_FROM..])
            .put(self.generation.to_le_bytes())
            .put(self.epoch.total_micros().to_le_bytes())
            .put(self.padded_origin());
        let sum = checksum(0, &bytes[COVERED_FROM..]);
        Writer(&mut bytes)
            .put(MAGIC)
            .put(VERSION.to_le_bytes())
            .put(sum.to_le_bytes());
        bytes
    }

    /// Reads the first page of a journal that must have the same origin as this.
    pub fn decode_sibling(&self, page: &[u8; PAGE]) -> Result<Self, Unusable> {
        let mut reader = Reader(page);
        if reader.take() != Some(MAGIC) {
            return Err(Unusable::Damaged);
        }
        match reader.u32() {
            Some(VERSION) => {}
            other => return Err(Unusable::Version(other.unwrap_or(0))),
        }
        if reader.u32() != Some(checksum(0, &page[COVERED_FROM..STAMP])) {
            return Err(Unusable::Damaged);
        }
        let (generation, epoch) = reader.u64().zip(reader.u64()).ok_or(Unusable::Damaged)?;
        if reader.take() != Some(self.padded_origin()) {
            return Err(Unusable::Foreign);
        }
        Ok(Self {
            origin: self.origin.clone(),
            generation,
            epoch: Duration::from_micros(epoch),
        })
    }

    fn padded_origin(&self) -> [u8; ORIGIN] {
        padded(self.origin.as_bytes())
    }
}

impl Owner {
    /// What follows a block's tag.
    pub fn encode(self, start: Offset) -> [u8; BLOCK_HEADER - WORD] {
        let mut bytes = [0; BLOCK_HEADER - WORD];
        Writer(&mut bytes)
            .put(self.id.to_le_bytes())
            .put(u64::from(self.source == Side::Wan).to_le_bytes())
            .put(start.to_le_bytes());
        bytes
    }
}

/// `None` unless the page is a sound block.
pub fn decode_block(page: &[u8; PAGE]) -> Option<(Owner, Offset, &[u8])> {
    let mut reader = Reader(page);
    let found = reader.u64()?;
    let length = usize::from((found >> 16) as u16);
    let covered = page.get(WORD..BLOCK_HEADER + length)?;
    (found == block_tag(length, checksum(0, covered))).then_some(())?;
    let (id, source) = (reader.u64()?, side(reader.u64()? == 1));
    Some((
        Owner { id, source },
        reader.u64()?,
        &covered[BLOCK_HEADER - WORD..],
    ))
}

/// Returns the slot's tag, and what follows it.
pub fn encode_record(id: u64, revision: u64, it: &Checkpoint) -> (u64, [u8; RECORD - WORD]) {
    let mut body = [0; RECORD - WORD];
    let is_v6 = matches!(it.key.hosts.lan.addr, IpAddress::Ipv6(_));
    let mut writer = Writer(&mut body)
        .put(id.to_le_bytes())
        .put(revision.to_le_bytes())
        .put(it.opened.total_micros().to_le_bytes())
        .put(it.seen.total_micros().to_le_bytes())
        .put(it.key.vlans[0].to_le_bytes())
        .put(it.key.vlans[1].to_le_bytes())
        .flags([is_v6, it.server == Side::Wan, it.extended, true]);
    for side in Side::BOTH {
        writer = encode_side(writer, it, side);
    }
    (tag(RECORD_KIND, 0, checksum(0, &body)), body)
}

fn encode_side<'a>(writer: Writer<'a>, it: &Checkpoint, side: Side) -> Writer<'a> {
    let (address, host, stream) = (it.key.hosts[side], &it.hosts[side], &it.streams[side]);
    let (template, terms) = (&host.template, &host.terms);
    let octets = match address.addr {
        IpAddress::Ipv4(address) => address.to_ipv6_mapped().octets(),
        IpAddress::Ipv6(address) => address.octets(),
    };
    let link = template.link_header();
    // Zero says that it reads the other host's windows as they are meant, and the rest count from one.
    let is_misread = terms.reading_scale != it.hosts[side.other()].terms.scale;
    let misread = if is_misread {
        terms.reading_scale + 1
    } else {
        0
    };
    let rtt = host
        .min_rtt
        .map_or(0, |rtt| rtt.total_micros().clamp(1, u32::MAX.into()));
    writer
        .put(octets)
        .put(address.port.to_le_bytes())
        .put([
            link.len() as u8,
            template.dscp,
            template.hop_limit,
            terms.scale | misread << SCALE_BITS,
        ])
        .put(padded::<{ HeaderTemplate::MAX_LINK_LEN }>(link))
        .flags([
            template.dont_fragment,
            terms.sack,
            terms.ecn,
            terms.tsval.is_some(),
            stream.is_closed(),
        ])
        .put(template.flow_label.to_le_bytes())
        .put(terms.tsval.unwrap_or(0).to_le_bytes())
        .put(host.initial_seq.0.to_le_bytes())
        .put(host.mss.to_le_bytes())
        .put(host.window.to_le_bytes())
        .put((rtt as u32).to_le_bytes())
        .put(host.cwnd.to_le_bytes())
        .put(stream.segment_size.to_le_bytes())
        .put(stream.delivered.to_le_bytes())
        .put(stream.end.to_le_bytes())
}

/// `None` unless the slot is a sound record. Its times are those of the process that wrote it.
pub fn decode_record(slot: &[u8; RECORD]) -> Option<Revision> {
    let mut reader = Reader(slot);
    (reader.u64()? == tag(RECORD_KIND, 0, checksum(0, &slot[WORD..]))).then_some(())?;
    let (id, number) = (reader.u64()?, reader.u64()?);
    let (opened, seen) = (reader.instant()?, reader.instant()?);
    let vlans = [reader.u16()?, reader.u16()?];
    let [is_v6, is_server_on_wan, extended, has_latest_clocks] = reader.flags()?;
    let (mut lan, mut wan) = (
        decode_side(&mut reader, is_v6)?,
        decode_side(&mut reader, is_v6)?,
    );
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
        hosts: Sides {
            lan: lan.1,
            wan: wan.1,
        },
        streams: Sides {
            lan: lan.2,
            wan: wan.2,
        },
    };
    Some(Revision {
        id,
        number,
        has_latest_clocks,
        checkpoint,
    })
}

/// The host's `reading_scale` is left as it was encoded, since that depends on the other side.
fn decode_side(reader: &mut Reader<'_>, is_v6: bool) -> Option<(IpEndpoint, Endpoint, Position)> {
    let address = Ipv6Address::from(reader.take::<16>()?);
    let address = match is_v6 {
        true => IpAddress::Ipv6(address),
        false => IpAddress::Ipv4(address.to_ipv4_mapped()?),
    };
    let address = IpEndpoint::new(address, reader.u16()?);
    let [link_length, dscp, hop_limit, scales] = reader.take()?;
    let scale = scales % (1 << SCALE_BITS);
    let link = reader.take::<{ HeaderTemplate::MAX_LINK_LEN }>()?;
    let [dont_fragment, sack, ecn, has_clock, is_closed] = reader.flags()?;
    let mut template = HeaderTemplate::behind(link.get(..link_length.into())?);
    (template.dscp, template.hop_limit) = (dscp, hop_limit);
    (template.flow_label, template.dont_fragment) = (reader.u32()?, dont_fragment);
    let host = Endpoint {
        template,
        terms: Terms {
            scale,
            reading_scale: scales >> SCALE_BITS,
            sack,
            ecn,
            tsval: Some(reader.u32()?).filter(|_| has_clock),
        },
        initial_seq: TcpSeqNumber(reader.u32()? as i32),
        mss: reader.u32()?,
        window: reader.u32()?,
        min_rtt: Some(Duration::from_micros(reader.u32()?.into()))
            .filter(|&it| it > Duration::ZERO),
        cwnd: reader.u32()?,
    };
    let (segment_size, delivered, end) = (reader.u32()?, reader.u64()?, reader.u64()?);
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

struct Writer<'a>(&'a mut [u8]);

impl Writer<'_> {
    #[inline]
    fn put<const N: usize>(self, bytes: [u8; N]) -> Self {
        let (field, rest) = self.0.split_at_mut(N);
        field.copy_from_slice(&bytes);
        Self(rest)
    }

    /// One byte, whose lowest bit is the first flag.
    fn flags<const N: usize>(self, flags: [bool; N]) -> Self {
        self.put([flags
            .iter()
            .rfold(0, |bits, &flag| bits << 1 | u8::from(flag))])
    }
}

struct Reader<'a>(&'a [u8]);

impl Reader<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let field;
        (field, self.0) = self.0.split_first_chunk()?;
        Some(*field)
    }

    fn flags<const N: usize>(&mut self) -> Option<[bool; N]> {
        let [bits] = self.take()?;
        Some(std::array::from_fn(|index| bits >> index & 1 == 1))
    }

    fn u16(&mut self) -> Option<u16> {
        self.take().map(u16::from_le_bytes)
    }

    fn u32(&mut self) -> Option<u32> {
        self.take().map(u32::from_le_bytes)
    }

    fn u64(&mut self) -> Option<u64> {
        self.take().map(u64::from_le_bytes)
    }

    fn instant(&mut self) -> Option<Instant> {
        Some(Instant::from_micros(self.u64()? as i64))
    }
}
