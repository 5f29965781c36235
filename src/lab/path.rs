//! A wide-area path, in the terms in which people describe one.

use std::fmt;

use smoltcp::time::Duration;

use super::link;
use crate::units::{Fraction, Rate, Size};

/// Four full Ethernet frames: with less, a path without delay could not take a burst at all.
const LEAST_DEFAULT_BUFFER: u64 = 4 * 1514;

/// Outbound is from the gateway to the far host.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Path {
    pub rate: Rate,
    pub rtt: Duration,
    pub outbound_loss: Fraction,
    pub inbound_loss: Fraction,
    /// One bandwidth-delay product, unless given.
    pub buffer: Option<Size>,
}

impl Path {
    /// A path that loses packets only when its buffer overflows.
    pub const fn clean(rate: Rate, rtt: Duration) -> Self {
        Self {
            rate,
            rtt,
            outbound_loss: Fraction::ZERO,
            inbound_loss: Fraction::ZERO,
            buffer: None,
        }
    }

    pub fn outbound(&self) -> link::Settings {
        self.direction(self.outbound_loss)
    }

    pub fn inbound(&self) -> link::Settings {
        self.direction(self.inbound_loss)
    }

    fn direction(&self, loss: Fraction) -> link::Settings {
        let product = self.rate.bytes_in(self.rtt).max(LEAST_DEFAULT_BUFFER);
        link::Settings {
            rate: self.rate,
            delay: self.rtt / 2,
            buffer: self.buffer.unwrap_or(Size::from_bytes(product)),
            loss,
        }
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let millis = self.rtt.total_micros() as f64 / 1e3;
        let link::Settings { buffer, loss, .. } = self.outbound();
        write!(f, "{}, {millis} ms round trip, {loss} loss", self.rate)?;
        if self.inbound_loss > Fraction::ZERO {
            write!(f, " ({} inbound)", self.inbound_loss)?;
        }
        write!(f, ", {buffer} buffer")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_direction_gets_half_the_delay_a_whole_product_and_its_own_loss() {
        let path = Path {
            outbound_loss: Fraction::new(0.001),
            ..Path::clean(Rate::from_mbit(100), Duration::from_millis(80))
        };
        assert_eq!(path.outbound().delay, Duration::from_millis(40));
        assert_eq!(path.outbound().buffer, Size::from_bytes(1_000_000));
        assert_eq!(path.outbound().loss, Fraction::new(0.001));
        assert_eq!(path.inbound().loss, Fraction::ZERO);
    }
}
