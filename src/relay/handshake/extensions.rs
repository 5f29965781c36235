//! ECN, SACK and a window scale on the WAN leg, for a LAN host that does not ask for them itself.
//!
//! They are written into the LAN host's SYN or SYN-ACK, and taken out of the answer to it. These
//! are the only packets that the gateway edits.

use smoltcp::wire::TcpOption;

use crate::relay::policy::settings::Rule;
use crate::wire::{FrameBuilder, MAX_OPTIONS_LEN, Packet, Sink};

/// SACK-permitted, behind two NOPs.
const SACK_PERMITTED: [u8; 4] = [1, 1, 4, 2];
const NOP: u8 = 1;
/// The window scale option behind a NOP, without its last byte.
const WINDOW_SCALE: [u8; 3] = [NOP, 3, 3];
/// The scale that we offer, for windows of up to 8 MiB. Linux has long had it by default, so most hosts
/// offer as much themselves, and their connections stay as they are.
const OWN_SCALE: u8 = 7;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Extensions {
    pub ecn: bool,
    pub sack: bool,
    /// A larger scale has more than a smaller one.
    pub scale: Option<u8>,
}

impl Extensions {
    /// What `rule` wants on the WAN leg.
    pub fn wanted_by(rule: &Rule) -> Self {
        Self {
            ecn: rule.wants_ecn(),
            sack: rule.sack,
            scale: rule.window_scale.then_some(OWN_SCALE),
        }
    }

    /// What a SYN asks for, or a SYN-ACK agrees to (RFC 3168, 6.1.1).
    pub fn of(packet: &Packet<'_>) -> Self {
        let flags = packet.segment.flags;
        Self {
            ecn: flags.ece && flags.cwr != flags.ack,
            sack: packet.syn_options.sack,
            scale: packet.syn_options.scale,
        }
    }

    /// What could be written into this SYN or SYN-ACK.
    pub fn room_in(packet: &Packet<'_>) -> Self {
        let plain = packet.unspliceable.is_none() && !packet.tcp.ns();
        let fits = |words: usize| packet.tcp.options().len() + 4 * words <= MAX_OPTIONS_LEN;
        let (has_sack, has_scale) = (packet.syn_options.sack, packet.syn_options.scale.is_some());
        let scale_fits = has_scale || fits(1 + usize::from(!has_sack));
        Self {
            ecn: plain,
            sack: plain && fits(1),
            scale: (plain && scale_fits).then_some(OWN_SCALE),
        }
        .without(Self::of(packet))
    }

    /// Each direction has its own scale, so any of the `other`'s allows ours.
    pub fn and(self, other: Self) -> Self {
        Self {
            ecn: self.ecn && other.ecn,
            sack: self.sack && other.sack,
            scale: other.scale.and(self.scale),
        }
    }

    pub fn or(self, other: Self) -> Self {
        Self {
            ecn: self.ecn || other.ecn,
            sack: self.sack || other.sack,
            scale: self.scale.max(other.scale),
        }
    }

    pub fn without(self, other: Self) -> Self {
        Self {
            ecn: self.ecn && !other.ecn,
            sack: self.sack && !other.sack,
            scale: self.scale.filter(|_| self.scale > other.scale),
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
        self.amend(&mut options, had);
        // In front, since an end-of-list option would hide whatever follows it.
        if self.sack && !had.sack {
            options.splice(..0, SACK_PERMITTED);
        }
        if let (Some(scale), None) = (self.scale, had.scale) {
            options.splice(..0, WINDOW_SCALE.into_iter().chain([scale]));
        }
        let builder = FrameBuilder::forwarding(packet, &segment, packet.tcp.checksum());
        builder.send_with(&options, &[], false, sink);
    }

    /// Changes or blanks the `options` that a packet `had`, in their places.
    fn amend(self, options: &mut [u8], had: Self) {
        let mut at = 0;
        while let Ok((rest, option)) = TcpOption::parse(&options[at..]) {
            let end = options.len() - rest.len();
            match (option, self.scale) {
                (TcpOption::SackPermitted, _) if !self.sack => options[at..end].fill(NOP),
                (TcpOption::WindowScale(_), None) => options[at..end].fill(NOP),
                (TcpOption::WindowScale(_), Some(scale)) if self.scale != had.scale => {
                    options[end - 1] = scale;
                }
                _ => {}
            }
            at = end;
        }
    }
}
