//! A wide-area path, in the terms in which people describe one.

use std::fmt;

use smoltcp::time::Duration;

use super::link;
use crate::units::{Fraction, Rate, Size};

/// The bytes of a full Ethernet frame.
pub const FULL_FRAME: u64 = 1514;

/// With less, a path without delay could not take a burst at all.
const LEAST_DEFAULT_BUFFER: u64 = 4 * FULL_FRAME;

/// Outbound is from the gateway to the far host.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Path {
    pub rate: Rate,
    pub rtt: Duration,
    pub outbound_loss: Fraction,
    pub inbound_loss: Fraction,
    /// One bandwidth-delay product, unless given.
    pub buffer: Option<Size>,
    pub queue: link::Queue,
    pub faults: link::Faults,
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
            queue: link::Queue::DropTail,
            faults: link::Faults::NONE,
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
            queue: self.queue,
            faults: self.faults,
        }
    }
}

/// The paths that algorithms are compared on: drop-tail, with random loss on the data alone.
pub fn reference_paths() -> [(&'static str, Path); 7] {
    let path = |mbit, rtt_ms, loss| Path {
        outbound_loss: Fraction::new(loss),
        ..Path::clean(Rate::from_mbit(mbit), Duration::from_millis(rtt_ms))
    };
    let shallow = Path {
        buffer: Some(Size::from_bytes(66 * FULL_FRAME)),
        ..path(100, 40, 0.0)
    };
    [
        ("clean", path(100, 40, 0.0)),
        ("shallow", shallow),
        ("lossy", path(100, 80, 1e-3)),
        ("long", path(300, 200, 1e-5)),
        ("fast", path(1000, 20, 1e-4)),
        ("radio", path(50, 60, 1e-2)),
        ("satellite", path(50, 600, 1e-3)),
    ]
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
