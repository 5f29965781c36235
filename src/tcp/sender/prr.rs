//! Proportional Rate Reduction (RFC 6937).

/// All in bytes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Prr {
    flight_at_start: u64,
    delivered: u64,
    /// What the slow-start bound has added. It adds up, since several ACKs may come before a send.
    earned: u64,
    sent: u64,
    /// What may be in flight until the next ACK. Absent if the controller has kept its window:
    /// there is then nothing to reduce, and the ACK clock would only add its bursts to the pace.
    window: Option<u64>,
}

impl Prr {
    pub fn new(flight: u64) -> Self {
        Self {
            flight_at_start: flight.max(1),
            window: Some(0),
            ..Self::default()
        }
    }

    pub fn without_reduction() -> Self {
        Self {
            window: None,
            ..Self::new(0)
        }
    }

    pub fn window(&self) -> Option<u64> {
        self.window
    }

    /// `bonus` is the segment that the slow-start reduction bound adds while repair goes well.
    pub fn on_ack(&mut self, delivered: u64, in_flight: u64, target: u64, bonus: u64) {
        self.delivered += delivered;
        let quota = if in_flight > target {
            let share = u128::from(self.delivered) * u128::from(target);
            (share.div_ceil(u128::from(self.flight_at_start)) as u64).saturating_sub(self.sent)
        } else {
            let conserved = self.delivered.saturating_sub(self.sent).max(delivered);
            let unspent = (self.delivered + self.earned).saturating_sub(self.sent);
            let quota = (conserved.max(unspent) + bonus).min(target - in_flight);
            self.earned += quota.saturating_sub(conserved.max(unspent));
            quota
        };
        self.window = self.window.and(Some(in_flight + quota));
    }

    pub fn on_send(&mut self, bytes: u64) {
        self.sent += bytes;
    }
}
