//! ECN and SACK on the WAN leg, for a LAN host that does not ask for them itself.
//!
//! They are written into the LAN host's SYN or SYN-ACK, and taken out of the answer to it. These
//! are the only packets that the gateway edits.

use smoltcp::wire::TcpOption;

use crate::relay::policy::settings::Rule;
use crate::wire::build::{FrameBuilder, MAX_OPTIONS_LEN};
use crate::wire::frame::Sink;
use crate::wire::parse::Packet;

/// SACK-permitted, behind two NOPs.
const SACK_PERMITTED: [u8; 4] = [1, 1, 4, 2];
const NOP: u8 = 1;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Extensions {
    pub ecn: bool,
    pub sack: bool,
}

impl Extensions {
    pub const NONE: Self = Self {
        ecn: false,
        sack: false,
    };

    /// What `rule` wants on the WAN leg.
    pub fn wanted_by(rule: &Rule) -> Self {
        Self {
            ecn: rule.wants_ecn(),
            sack: rule.sack,
        }
    }

    /// What a SYN asks for, or a SYN-ACK agrees to (RFC 3168, 6.1.1).
    pub fn of(packet: &Packet<'_>) -> Self {
        let flags = packet.segment.flags;
        Self {
            ecn: flags.ece && flags.cwr != flags.ack,
            sack: packet.syn_options.sack,
        }
    }

    /// What could be written into this SYN or SYN-ACK.
    pub fn room_in(packet: &Packet<'_>) -> Self {
        let plain = packet.unspliceable.is_none() && !packet.tcp.ns();
        let fits = packet.tcp.options().len() + SACK_PERMITTED.len() <= MAX_OPTIONS_LEN;
        Self {
            ecn: plain,
            sack: plain && fits,
        }
        .without(Self::of(packet))
    }

    pub fn and(self, other: Self) -> Self {
        Self {
            ecn: self.ecn && other.ecn,
            sack: self.sack && other.sack,
        }
    }

    pub fn or(self, other: Self) -> Self {
        Self {
            ecn: self.ecn || other.ecn,
            sack: self.sack || other.sack,
        }
    }

    pub fn without(self, other: Self) -> Self {
        Self {
            ecn: self.ecn && !other.ecn,
            sack: self.sack && !other.sack,
        }
    }

    /// Forwards a SYN or SYN-ACK so that it offers exactly these. Its other options stay as they are.
    pub fn forward(self, packet: &Packet<'_>, sink: &mut dyn Sink) {
        let had = Self::of(packet);
        let mut segment = packet.segment;
        if self.ecn != had.ecn {
            segment.flags.ece = self.ecn;
            segment.flags.cwr = self.ecn && !segment.flags.ack;
        }
        let mut options = packet.tcp.options().to_vec();
        if self.sack && !had.sack {
            // In front, since an end-of-list option would hide whatever follows it.
            options.splice(..0, SACK_PERMITTED);
        } else if !self.sack {
            blank_sack_permitted(&mut options);
        }
        let builder = FrameBuilder {
            to: packet.from.other(),
            key: &packet.key,
            template: &packet.template,
            segment: &segment,
            ident: packet.tcp.checksum(),
            mss: 0,
        };
        builder.send_with(&options, &[], false, sink);
    }
}

fn blank_sack_permitted(options: &mut [u8]) {
    let mut at = 0;
    while let Ok((rest, option)) = TcpOption::parse(&options[at..]) {
        let end = options.len() - rest.len();
        if option == TcpOption::SackPermitted {
            options[at..end].fill(NOP);
        }
        at = end;
    }
}
