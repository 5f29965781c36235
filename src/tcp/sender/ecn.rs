//! The sender's side of ECN (RFC 3168, 6.1.2).

use crate::tcp::Offset;
use crate::wire::Ecn;

#[derive(Debug, Default)]
pub struct EcnSender {
    is_enabled: bool,
    /// Echoes up to this offset belong to marks that have been answered.
    answered_until: Offset,
    owes_cwr: bool,
}

impl EcnSender {
    pub fn new(is_enabled: bool) -> Self {
        Self {
            is_enabled,
            ..Self::default()
        }
    }

    /// Whether an ACK with this ECE flag echoes a mark.
    pub fn is_echo(&self, ece: bool) -> bool {
        ece && self.is_enabled
    }

    /// Returns whether it is the first echo of its window, which the controller must answer.
    pub fn on_echo(&mut self, acked: Offset, next: Offset) -> bool {
        let is_new = acked > self.answered_until;
        if is_new {
            (self.answered_until, self.owes_cwr) = (next, true);
        }
        is_new
    }

    /// The window has been reduced for a loss.
    pub fn on_reduction(&mut self) {
        self.owes_cwr = self.is_enabled;
    }

    pub fn owes_cwr(&self) -> bool {
        self.owes_cwr
    }

    /// The CWR flag and the IP codepoint of a segment. Only new data has either (6.1.5).
    pub fn on_send(&mut self, is_new_data: bool) -> (bool, Ecn) {
        match is_new_data && self.is_enabled {
            true => (std::mem::take(&mut self.owes_cwr), Ecn::Capable),
            false => (false, Ecn::NotCapable),
        }
    }
}
