//! Reads a pcap or pcapng file, which may be compressed with gzip, from any stream.

use std::io::{self, BufRead, BufReader, Read};
use std::sync::OnceLock;

use flate2::bufread::MultiGzDecoder;
use pcap_parser::{Block, PcapBlockOwned, PcapError, create_reader};
use smoltcp::time::Instant;

use super::{Frame, LinkType};

/// The reader's buffer, which must hold any one record. tcpdump's longest frame has 256 KiB.
const BUFFER: usize = 1 << 20;
const GZIP_FIRST_BYTE: u8 = 0x1f;
/// Interfaces in one section of a pcapng file.
const MOST_INTERFACES: usize = 4096;
/// Later times are not believed, which keeps sums of them from overflowing: the year 2255.
const LATEST_MICROS: i128 = 1 << 53;

#[derive(Debug, thiserror::Error)]
pub enum Unreadable {
    #[error("it is empty")]
    Empty,
    #[error("it is neither a pcap nor a pcapng file, plain or compressed with gzip")]
    Format,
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

/// What the frames of one interface come with.
#[derive(Debug, Clone, Copy)]
struct Interface {
    link: LinkType,
    ticks_per_second: u64,
    offset_seconds: i64,
}

/// The parser takes a short read for a short header, and would lose the cause of an error.
struct Patient<'a, R> {
    inner: R,
    error: &'a OnceLock<io::Error>,
}

/// Shows `visit` each frame.
pub fn read(
    input: impl Read + Send,
    mut visit: impl FnMut(&Frame<'_>),
) -> Result<Option<Flaw>, Unreadable> {
    let mut input = BufReader::new(input);
    let inner: Box<dyn Read + Send> = match input.fill_buf()?.first() {
        None => return Err(Unreadable::Empty),
        Some(&GZIP_FIRST_BYTE) => Box::new(MultiGzDecoder::new(input)),
        Some(_) => Box::new(input),
    };
    let error = OnceLock::new();
    let patient = Patient {
        inner,
        error: &error,
    };
    let mut reader = create_reader(BUFFER, patient).map_err(|_| Unreadable::Format)?;
    let mut interfaces = Vec::new();
    let flaw = loop {
        let buffered = reader.data().len();
        match reader.next() {
            Ok((length, block)) => {
                if let Some(frame) = frame_in(&block, &mut interfaces) {
                    visit(&frame);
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

/// Other blocks may describe the `interfaces`.
fn frame_in<'a>(block: &PcapBlockOwned<'a>, interfaces: &mut Vec<Interface>) -> Option<Frame<'a>> {
    match block {
        PcapBlockOwned::LegacyHeader(header) => interfaces.push(Interface {
            // The upper bits say whether frames end in a checksum.
            link: LinkType::from_number(header.network.0 & 0xffff),
            ticks_per_second: if header.is_nanosecond_precision() {
                1_000_000_000
            } else {
                1_000_000
            },
            offset_seconds: 0,
        }),
        PcapBlockOwned::Legacy(record) => {
            let interface = interfaces.first()?;
            let ticks =
                u64::from(record.ts_sec) * interface.ticks_per_second + u64::from(record.ts_usec);
            return Some(interface.frame(0, ticks, record.data, record.origlen));
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => interfaces.clear(),
        PcapBlockOwned::NG(Block::InterfaceDescription(described))
            if interfaces.len() < MOST_INTERFACES =>
        {
            // The top bit of the resolution chooses between powers of ten and of two.
            let (base, power) = match described.if_tsresol {
                power @ 0..0x80 => (10u64, power),
                flagged => (2, flagged - 0x80),
            };
            interfaces.push(Interface {
                link: LinkType::from_number(described.linktype.0),
                ticks_per_second: base.saturating_pow(power.into()),
                offset_seconds: described.if_tsoffset,
            });
        }
        PcapBlockOwned::NG(Block::EnhancedPacket(record)) => {
            let ticks = u64::from(record.ts_high) << 32 | u64::from(record.ts_low);
            let bytes = record.data.get(..record.caplen as usize)?;
            return Some(interfaces.get(record.if_id as usize)?.frame(
                record.if_id,
                ticks,
                bytes,
                record.origlen,
            ));
        }
        // It has no time, and counts as having come with the frame before it.
        PcapBlockOwned::NG(Block::SimplePacket(record)) => {
            return Some(interfaces.first()?.frame(0, 0, record.data, record.origlen));
        }
        PcapBlockOwned::NG(_) => {}
    }
    None
}

impl Interface {
    fn frame<'a>(&self, interface: u32, ticks: u64, bytes: &'a [u8], length: u32) -> Frame<'a> {
        let micros = u128::from(ticks) * 1_000_000 / u128::from(self.ticks_per_second);
        let micros = micros as i128 + i128::from(self.offset_seconds) * 1_000_000;
        Frame {
            at: Instant::from_micros(micros.clamp(0, LATEST_MICROS) as i64),
            link: self.link,
            bytes,
            length: length as usize,
            interface,
        }
    }
}

impl<R: Read> Read for Patient<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() && self.error.get().is_none() {
            match self.inner.read(&mut buffer[filled..]) {
                Ok(0) => break,
                Ok(length) => filled += length,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => _ = self.error.set(error),
            }
        }
        Ok(filled)
    }
}
