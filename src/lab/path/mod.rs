//! A wide-area path, in the terms in which people describe one.

mod named;
pub mod recording;

use std::fmt;
use std::sync::Arc;

use super::link::{self, Capacity, CapacityTrace, DelayTrace, Policer};
use crate::units::{Duration, Fraction, Rate, Size};

pub use link::FULL_FRAME;
pub use named::{NamedPath, field_paths, named_paths, reference_paths};

/// With less, a path without delay could not take a burst at all.
const LEAST_DEFAULT_BUFFER: u64 = 4 * FULL_FRAME;

/// Outbound is from the gateway to the far host.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// Outbound, and the mean if the capacity varies.
    pub rate: Rate,
    /// Outbound. The way back is steady.
    pub capacity: Capacity,
    /// Outbound.
    pub policer: Option<Policer>,
    pub rtt: Duration,
    /// Added in each direction.
    pub delays: Option<Arc<DelayTrace>>,
    pub outbound_loss: Fraction,
    pub inbound_loss: Fraction,
    /// One bandwidth-delay product, unless given.
    pub buffer: Option<Size>,
    /// As outbound, unless given.
    pub inbound_rate: Option<Rate>,
    pub inbound_buffer: Option<Size>,
    /// A host's CUBIC flow keeps the way back full.
    pub download: bool,
    pub queue: link::Queue,
    pub faults: link::Faults,
}

impl Path {
    /// A plain virtual cable with offloads, which takes the place of the emulator.
    pub const CABLE: Self = Self::clean(Rate::UNLIMITED, Duration::ZERO);

    /// A path that loses packets only when its buffer overflows.
    pub const fn clean(rate: Rate, rtt: Duration) -> Self {
        Self {
            rate,
            capacity: Capacity::Steady,
            policer: None,
            rtt,
            delays: None,
            outbound_loss: Fraction::ZERO,
            inbound_loss: Fraction::ZERO,
            buffer: None,
            inbound_rate: None,
            inbound_buffer: None,
            download: false,
            queue: link::Queue::DropTail,
            faults: link::Faults::NONE,
        }
    }

    /// Takes the outbound capacity from `trace`.
    pub fn replay(&mut self, trace: Arc<CapacityTrace>) {
        self.rate = trace.mean_rate();
        self.capacity = Capacity::Recorded(trace);
    }

    /// The most that crosses it outbound in the long run.
    pub fn usable_rate(&self) -> Rate {
        self.policer
            .map_or(self.rate, |policer| policer.rate.min(self.rate))
    }

    /// The rate of the faster direction that carries data.
    pub fn busiest_rate(&self) -> Rate {
        let inbound = self.inbound_rate.filter(|_| self.download);
        self.rate.max(inbound.unwrap_or_default())
    }

    /// The round trip with empty queues and the worst luck.
    pub fn longest_rtt(&self) -> Duration {
        let recorded = self.delays.as_ref().map(|trace| trace.longest() * 2);
        self.rtt + self.faults.longest_delay() + recorded.unwrap_or_default()
    }

    pub fn outbound(&self) -> link::Settings {
        let product = self.rate.bytes_in(self.rtt).max(LEAST_DEFAULT_BUFFER);
        link::Settings {
            rate: self.rate,
            capacity: self.capacity.clone(),
            policer: self.policer,
            delay: self.rtt / 2,
            delays: self.delays.clone(),
            buffer: self.buffer.unwrap_or(Size::from_bytes(product)),
            loss: self.outbound_loss,
            queue: self.queue,
            faults: self.faults,
        }
    }

    pub fn inbound(&self) -> link::Settings {
        let outbound = self.outbound();
        link::Settings {
            rate: self.inbound_rate.unwrap_or(self.rate),
            capacity: Capacity::Steady,
            policer: None,
            buffer: self.inbound_buffer.unwrap_or(outbound.buffer),
            loss: self.inbound_loss,
            ..outbound
        }
    }

    /// In words, each way in which it differs from a smooth path.
    fn quirks(&self) -> Vec<String> {
        let faults = &self.faults;
        let span = |what: &str, span: Duration| {
            (span > Duration::ZERO).then(|| format!("{what} {} ms", millis(span)))
        };
        let capacity = match self.capacity {
            Capacity::Steady => None,
            Capacity::Fading { depth } => Some(format!("fading by {depth:.1}x")),
            Capacity::Recorded(_) => Some("recorded capacity".into()),
        };
        let quirks = [
            capacity,
            self.policer
                .map(|policer| format!("policed to {}", policer.rate)),
            self.delays.as_ref().map(|_| "recorded delays".into()),
            span("jitter of", faults.jitter),
            span("delay wandering by", faults.wander),
            span("slots of", faults.slot),
            faults.thin_acks.then(|| "thinned ACKs".into()),
            span("a handover every", faults.handovers.every),
            self.inbound_rate.map(|rate| format!("{rate} back")),
            self.download.then(|| "a download".into()),
        ];
        quirks.into_iter().flatten().collect()
    }
}

impl fmt::Display for Path {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if *self == Self::CABLE {
            return f.write_str("a virtual cable, with offloads");
        }
        let link::Settings { buffer, loss, .. } = self.outbound();
        let (rate, rtt) = (self.rate, millis(self.rtt));
        write!(f, "{rate}, {rtt} ms round trip, {loss} loss")?;
        if self.inbound_loss > Fraction::ZERO {
            write!(f, " ({} inbound)", self.inbound_loss)?;
        }
        write!(f, ", {buffer} buffer")?;
        self.quirks()
            .iter()
            .try_for_each(|quirk| write!(f, ", {quirk}"))
    }
}

fn millis(span: Duration) -> f64 {
    span.total_micros() as f64 / 1e3
}
