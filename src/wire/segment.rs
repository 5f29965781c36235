//! A TCP header with what the IP header adds to it. Unlike smoltcp's `TcpRepr` it carries ECN.

use smoltcp::wire::TcpSeqNumber;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Segment {
    pub seq: TcpSeqNumber,
    pub ack: TcpSeqNumber,
    pub flags: Flags,
    /// As on the wire, before scaling.
    pub window: u16,
    /// Payload bytes.
    pub len: u32,
    pub timestamp: Option<Timestamp>,
    pub sack: [Option<(u32, u32)>; 3],
    pub ecn: Ecn,
}

impl Segment {
    /// The sequence numbers that its payload and its FIN take up.
    pub fn span_len(&self) -> u64 {
        u64::from(self.len) + u64::from(self.flags.fin)
    }

    /// Its acknowledgement alone.
    pub fn without_data(mut self) -> Self {
        (self.len, self.flags.fin) = (0, false);
        self
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags {
    pub syn: bool,
    pub ack: bool,
    pub fin: bool,
    pub rst: bool,
    pub psh: bool,
    pub ece: bool,
    pub cwr: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timestamp {
    pub value: u32,
    pub echo: u32,
}

/// The ECN field of the IP header (RFC 3168, section 5).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Ecn {
    #[default]
    NotCapable = 0b00,
    Capable = 0b10,
    Congested = 0b11,
}

impl Ecn {
    pub fn from_bits(bits: u8) -> Self {
        match bits & 0b11 {
            0b00 => Self::NotCapable,
            0b11 => Self::Congested,
            _ => Self::Capable,
        }
    }

    pub fn bits(self) -> u8 {
        self as u8
    }
}
