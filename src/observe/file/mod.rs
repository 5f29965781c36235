//! Reads a pcap or pcapng file, which may be compressed, from any stream.

mod compression;

use std::io::{self, BufReader, Read};
use std::sync::OnceLock;

use pcap_parser::{Block, PcapBlockOwned, PcapError, create_reader};

use super::{Frame, LinkType};
use crate::units::Instant;

/// The reader's buffer, which must hold any one record. tcpdump's longest frame has 256 KiB.
const BUFFER: usize = 1 << 20;
/// The type of pcapng's obsolete packet block, which the parser does not know.
const PACKET_BLOCK: u32 = 2;
/// Interfaces in one section of a pcapng file.
const MOST_INTERFACES: usize = 4096;
/// Later times are not believed, which keeps sums of them from overflowing: the year 2255.
const LATEST_MICROS: i128 = 1 << 53;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is empty")]
    Empty,
    #[error("it is neither a pcap nor a pcapng file, plain or compressed with gzip or zstd")]
    Format,
    #[error("it is compressed with {0}; pipe it through `{0} -dc` into --read -")]
    Compressed(&'static str),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// Why a file that began well could not be read to its end.
#[derive(Debug, thiserror::Error)]
pub enum Flaw {
    #[error("it is cut short")]
    CutShort,
    #[error("it is damaged")]
    Damaged,
    #[error("reading it failed: {0}")]
    Io(io::Error),
}

#[derive(Debug, Default)]
struct Section {
    is_big_endian: bool,
    interfaces: Vec<Interface>,
}

/// What the frames of one interface come with.
#[derive(Debug, Clone, Copy)]
struct Interface {
    link: LinkType,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// The parser takes a short read for a short header, and would lose the cause of an error.
struct Patient<'a, R>(R, &'a OnceLock<io::Error>);

/// Shows `visit` each frame.
pub fn read(
    input: impl Read + Send,
    mut visit: impl FnMut(&Frame<'_>),
) -> Result<Option<Flaw>, Unreadable> {
    let inner = compression::unpack(BufReader::new(input))?;
    let error = OnceLock::new();
    let patient = Patient(inner, &error);
    let mut reader = create_reader(BUFFER, patient).map_err(|_| Unreadable::Format)?;
    let mut section = Section::default();
    let flaw = loop {
        let buffered = reader.data().len();
        match reader.next() {
            Ok((length, block)) => {
                match section.frame_in(&block) {
                    Ok(frame) => frame.iter().for_each(&mut visit),
                    Err(flaw) => break Some(flaw),
                }
                reader.consume_noshift(length);
            }
            Err(PcapError::Eof) => break None,
            Err(PcapError::UnexpectedEof) if buffered == 0 => break None,
            Err(PcapError::UnexpectedEof) => break Some(Flaw::CutShort),
            Err(PcapError::Incomplete(_)) if buffered < BUFFER => {
                if reader.refill().is_err() {
                    break Some(Flaw::Damaged);
                }
            }
            Err(_) => break Some(Flaw::Damaged),
        }
    };
    drop(reader);
    Ok(match error.into_inner() {
        Some(error) if error.kind() == io::ErrorKind::UnexpectedEof => Some(Flaw::CutShort),
        Some(error) => Some(Flaw::Io(error)),
        None => flaw,
    })
}

impl Section {
    /// Other blocks may describe the section.
    fn frame_in<'a>(&mut self, block: &PcapBlockOwned<'a>) -> Result<Option<Frame<'a>>, Flaw> {
        let frame = match block {
            PcapBlockOwned::Legacy(record) => {
                let second = self.interfaces.first().map_or(0, |it| it.ticks_per_second);
                let ticks = u64::from(record.ts_sec) * second + u64::from(record.ts_usec);
                self.frame(0, Some(ticks), record.data, record.origlen)
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(record)) => {
                let ticks = u64::from(record.ts_high) << 32 | u64::from(record.ts_low);
                let bytes = record.data.get(..record.caplen as usize);
                bytes.and_then(|it| self.frame(record.if_id, Some(ticks), it, record.origlen))
            }
            PcapBlockOwned::NG(Block::SimplePacket(record)) => {
                self.frame(0, None, record.data, record.origlen)
            }
            PcapBlockOwned::NG(Block::Unknown(record))
                if self.ordered(record.block_type) == PACKET_BLOCK =>
            {
                self.obsolete_frame(record.data)
            }
            other => {
                self.describe(other);
                return Ok(None);
            }
        };
        frame.ok_or(Flaw::Damaged).map(Some)
    }

    fn describe(&mut self, block: &PcapBlockOwned<'_>) {
        match block {
            PcapBlockOwned::LegacyHeader(header) => self.interfaces.push(Interface {
                // The upper bits say whether frames end in a checksum.
                link: LinkType(header.network.0 as u16),
                ticks_per_second: match header.is_nanosecond_precision() {
                    true => 1_000_000_000,
                    false => 1_000_000,
                },
                offset_seconds: 0,
            }),
            PcapBlockOwned::NG(Block::SectionHeader(header)) => {
                (self.is_big_endian, self.interfaces) = (header.big_endian(), Vec::new());
            }
            PcapBlockOwned::NG(Block::InterfaceDescription(described))
                if self.interfaces.len() < MOST_INTERFACES =>
            {
                // The top bit of the resolution chooses between powers of ten and of two.
                let (base, power) = match described.if_tsresol {
                    power @ 0..0x80 => (10u64, power),
                    flagged => (2, flagged - 0x80),
                };
                // The parser reads the offset as little-endian in any section.
                let offset = described.if_tsoffset;
                let swapped = self.is_big_endian.then(|| offset.swap_bytes());
                self.interfaces.push(Interface {
                    link: LinkType(described.linktype.0 as u16),
                    ticks_per_second: base.saturating_pow(power.into()),
                    offset_seconds: swapped.unwrap_or(offset),
                });
            }
            _ => {}
        }
    }

    /// It is laid out as an enhanced one, but for a count of drops in the interface's second half.
    fn obsolete_frame<'a>(&self, body: &'a [u8]) -> Option<Frame<'a>> {
        let (words, bytes) = body.split_first_chunk::<20>()?;
        let word = |index: usize| self.ordered(u32::from_le_bytes(words.as_chunks().0[index]));
        let interface = (word(0) >> if self.is_big_endian { 16 } else { 0 }) & 0xffff;
        let ticks = u64::from(word(1)) << 32 | u64::from(word(2));
        let bytes = bytes.get(..word(3) as usize)?;
        self.frame(interface, Some(ticks), bytes, word(4))
    }

    /// The value of a word that has been read as little-endian.
    fn ordered(&self, word: u32) -> u32 {
        if self.is_big_endian {
            word.swap_bytes()
        } else {
            word
        }
    }

    fn frame<'a>(
        &self,
        interface: u32,
        ticks: Option<u64>,
        bytes: &'a [u8],
        length: u32,
    ) -> Option<Frame<'a>> {
        let described = self.interfaces.get(interface as usize)?;
        let time = |ticks: u64| {
            let micros = u128::from(ticks) * 1_000_000 / u128::from(described.ticks_per_second);
            let micros = micros as i128 + i128::from(described.offset_seconds) * 1_000_000;
            Instant::from_micros(micros.clamp(0, LATEST_MICROS) as i64)
        };
        Some(Frame {
            at: ticks.map(time),
            link: described.link,
            bytes,
            length: length as usize,
            interface,
        })
    }
}

impl<R: Read> Read for Patient<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let (Self(inner, failure), mut filled) = (self, 0);
        while filled < buffer.len() && failure.get().is_none() {
            match inner.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(length) => filled += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => _ = failure.set(error),
            }
        }
        Ok(filled)
    }
}
