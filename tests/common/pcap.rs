//! Writes capture files, for the tests and the fuzzer of the code that reads them.

use smoltcp::time::Instant;

use longhaul::observe::LinkType;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Pcap,
    Pcapng,
}

/// A file with times in microseconds, in little-endian order.
#[derive(Debug)]
pub struct Writer {
    format: Format,
    pub bytes: Vec<u8>,
}

impl Writer {
    pub fn new(format: Format, link_type: LinkType) -> Self {
        let mut writer = Self {
            format,
            bytes: Vec::new(),
        };
        let (link_type, snap_length) = (u32::from(link_type.0), 1 << 18);
        match format {
            Format::Pcap => writer.words(&[0xa1b2_c3d4, 4 << 16 | 2, 0, 0, snap_length, link_type]),
            Format::Pcapng => {
                writer.block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, u32::MAX, u32::MAX], &[]);
                writer.block(1, &[link_type, snap_length], &[]);
            }
        }
        writer
    }

    /// `captured` is the beginning of a frame that had `length` bytes.
    pub fn frame(&mut self, at: Instant, captured: &[u8], length: usize) {
        let (micros, kept, length) = (
            at.total_micros() as u64,
            captured.len() as u32,
            length as u32,
        );
        match self.format {
            Format::Pcap => {
                self.words(&[
                    (micros / 1_000_000) as u32,
                    (micros % 1_000_000) as u32,
                    kept,
                    length,
                ]);
                self.bytes.extend(captured);
            }
            Format::Pcapng => self.block(
                6,
                &[0, (micros >> 32) as u32, micros as u32, kept, length],
                captured,
            ),
        }
    }

    /// A block of pcapng.
    pub fn block(&mut self, kind: u32, fields: &[u32], data: &[u8]) {
        let padded = data.len().next_multiple_of(4);
        let length = (4 * (3 + fields.len()) + padded) as u32;
        self.words(&[kind, length]);
        self.words(fields);
        self.bytes.extend(data);
        self.bytes.resize(self.bytes.len() + padded - data.len(), 0);
        self.words(&[length]);
    }

    fn words(&mut self, words: &[u32]) {
        self.bytes
            .extend(words.iter().flat_map(|word| word.to_le_bytes()));
    }
}
