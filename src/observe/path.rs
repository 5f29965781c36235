//! What the connections to one remote prefix have shown together.

use std::ops::AddAssign;

use ipnet::IpNet;

use super::limit::{Limit, LimitTimes};
use super::rtt::Distribution;
use crate::relay::Transfer;
use crate::units::{Duration, Fraction, Instant, Rate, Size, duration, seconds};

/// Traffic is mostly inbound if it brings in this many times what it sends out.
const MOSTLY: u64 = 3;
/// With fewer outbound bytes than a few initial windows there is nothing to judge.
const LEAST_BYTES: u64 = 40_000;
/// A queue of this length stands at a full link: the idle jitter of Starlink and LTE is less. So
/// does one of the second length, if the rate keeps to this share of its peak.
const LONG_QUEUE: Duration = Duration::from_millis(25);
const STEADY_QUEUE: (Duration, f64) = (Duration::from_millis(5), 0.8);
/// An ACK that comes within this time is from nearby.
const NEARBY: Duration = Duration::from_millis(10);
/// The far host cannot be that near if no handshake took less than this, and so many times as long.
const FAR_HANDSHAKE: (Duration, u32) = (Duration::from_millis(20), 10);
/// Nor if it has replied so many times, and never sooner than a satellite allows.
const FAR_REPLIES: (u64, Duration) = (3, Duration::from_millis(400));

#[derive(Debug, Clone, Default)]
pub struct PathReport {
    pub prefix: IpNet,
    /// TCP connections.
    pub connections: u64,
    pub outbound: DirectionReport,
    pub inbound: DirectionReport,
    pub(super) rtt: Distribution,
    /// From the first to the last packet of the connections that sent anything out.
    pub(super) span: Option<(Instant, Instant)>,
}

#[derive(Debug, Clone, Default)]
pub struct DirectionReport {
    pub packets: u64,
    /// Payload, retransmissions included.
    pub tcp_bytes: u64,
    pub udp_bytes: u64,
    /// Frames, and their bytes.
    pub retransmissions: u64,
    pub(super) resent_bytes: u64,
    /// Those that the receiver has reported as duplicates.
    pub(super) needless_bytes: u64,
    /// Those that were lost before the place of the capture.
    pub(super) missed_bytes: u64,
    /// Those of connections whose ACKs are mostly missing from the capture.
    pub bytes_without_acks: u64,
    pub(super) answers: Answers,
    pub transfers: Transfers,
    pub limits: LimitTimes,
    /// The highest rate that one connection has kept up.
    pub peak: Rate,
}

/// The least times in which the receiver has answered what a proxy would have to pass on.
#[derive(Debug, Clone, Copy, Default)]
pub struct Answers {
    pub handshake: Option<Duration>,
    reply: Option<Duration>,
    replies: u64,
}

/// Sums over transfers. Times are in seconds.
#[derive(Debug, Clone, Copy, Default, derive_more::AddAssign)]
pub struct Transfers {
    pub count: u64,
    bytes: f64,
    time: f64,
    /// Of each one's size and of its time, times its size.
    weighted_size: f64,
    weighted_time: f64,
}

/// Whether a gateway on this side could help, and if not, why.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Udp,
    Inbound,
    /// Something nearby acknowledges in the far host's place, so the path cannot be seen.
    Proxied,
    TooLittle,
    Limited(Limit),
}

/// How many times as fast a path's uploads would be through a gateway.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Gain {
    pub least: f64,
    pub most: Option<f64>,
}

impl PathReport {
    pub fn bytes(&self) -> u64 {
        self.outbound.bytes() + self.inbound.bytes()
    }

    pub fn min_rtt(&self) -> Option<Duration> {
        self.rtt.least
    }

    pub fn typical_rtt(&self) -> Option<Duration> {
        self.rtt.median()
    }

    /// Of the data in both directions.
    pub fn loss(&self) -> Option<Fraction> {
        let mut both = self.outbound.clone();
        both += self.inbound.clone();
        both.loss()
    }

    /// The direction with more TCP data.
    pub fn busier(&self) -> &DirectionReport {
        std::cmp::max_by_key(&self.inbound, &self.outbound, |it| it.tcp_bytes)
    }

    /// How many outbound transfers ran at once, on average.
    pub fn concurrency(&self) -> f64 {
        let span = self.span.map_or(0.0, |(first, last)| seconds(last - first));
        (self.outbound.transfers.time / span.max(1e-6)).max(1.0)
    }

    /// What the typical round trip takes beyond the least.
    pub fn queue(&self) -> Option<Duration> {
        Some(self.typical_rtt()? - self.min_rtt()?)
    }

    /// Whether the traffic of one direction keeps a queue at the path's bottleneck.
    pub fn is_filled_by(&self, way: &DirectionReport) -> bool {
        let is_steady = |rate: Rate| way.peak > Rate::ZERO && rate >= way.peak * STEADY_QUEUE.1;
        let delays = self.queue().zip(self.min_rtt());
        delays.is_some_and(|(queue, least)| {
            queue >= LONG_QUEUE.max(least / 2)
                || (queue >= STEADY_QUEUE.0.max(least / 8)
                    && way.transfers.rate().is_some_and(is_steady))
        })
    }

    /// How long the far host takes to answer, if something nearby acknowledges much sooner.
    pub fn hidden_rtt(&self) -> Option<Duration> {
        let is_busy = self.bytes() >= LEAST_BYTES;
        let least = self.min_rtt().filter(|&it| it <= NEARBY && is_busy)?;
        let Answers { reply, replies, .. } = self.outbound.answers;
        let handshake = self.outbound.answers.handshake;
        let handshake = handshake.filter(|&it| it >= FAR_HANDSHAKE.0.max(least * FAR_HANDSHAKE.1));
        handshake.or(reply.filter(|&it| replies >= FAR_REPLIES.0 && it >= FAR_REPLIES.1))
    }

    pub fn verdict(&self) -> Verdict {
        let (outbound, inbound) = (&self.outbound, &self.inbound);
        let is_measured = outbound.tcp_bytes >= LEAST_BYTES && self.min_rtt().is_some();
        let limit = outbound.limits.longest();
        let udp_bytes = outbound.udp_bytes + inbound.udp_bytes;
        match limit.filter(|_| is_measured && outbound.transfers.count > 0) {
            _ if udp_bytes > outbound.tcp_bytes + inbound.tcp_bytes => Verdict::Udp,
            _ if self.hidden_rtt().is_some() => Verdict::Proxied,
            _ if inbound.tcp_bytes > MOSTLY * outbound.tcp_bytes => Verdict::Inbound,
            None => Verdict::TooLittle,
            Some(limit) => Verdict::Limited(limit),
        }
    }
}

impl DirectionReport {
    pub fn bytes(&self) -> u64 {
        self.tcp_bytes + self.udp_bytes
    }

    /// The share of the TCP data that had to be sent again.
    pub fn loss(&self) -> Option<Fraction> {
        let sent = self.tcp_bytes.saturating_add(self.missed_bytes);
        (sent > 0).then(|| Fraction::new(self.lost_bytes() as f64 / sent as f64))
    }

    pub fn lost_bytes(&self) -> u64 {
        self.resent_bytes.saturating_sub(self.needless_bytes)
    }
}

impl AddAssign for DirectionReport {
    fn add_assign(&mut self, more: Self) {
        self.packets += more.packets;
        self.tcp_bytes += more.tcp_bytes;
        self.udp_bytes += more.udp_bytes;
        self.retransmissions += more.retransmissions;
        self.resent_bytes += more.resent_bytes;
        self.needless_bytes = self.needless_bytes.saturating_add(more.needless_bytes);
        self.missed_bytes = self.missed_bytes.saturating_add(more.missed_bytes);
        self.bytes_without_acks += more.bytes_without_acks;
        self.answers += more.answers;
        self.limits += more.limits;
        self.peak = self.peak.max(more.peak);
        self.transfers += more.transfers;
    }
}

impl Answers {
    pub fn on_reply(&mut self, time: Duration) {
        self.reply = Some(self.reply.map_or(time, |least| least.min(time)));
        self.replies += 1;
    }
}

impl AddAssign for Answers {
    fn add_assign(&mut self, more: Self) {
        self.handshake = self.handshake.into_iter().chain(more.handshake).min();
        self.reply = self.reply.into_iter().chain(more.reply).min();
        self.replies += more.replies;
    }
}

impl Transfers {
    pub(super) fn add(&mut self, transfer: Transfer) {
        let (bytes, time) = (transfer.bytes as f64, seconds(transfer.time));
        self.count += 1;
        (self.bytes, self.time) = (self.bytes + bytes, self.time + time);
        self.weighted_size += bytes * bytes;
        self.weighted_time += bytes * time;
    }

    /// The goodput of one, while it was busy.
    pub fn rate(&self) -> Option<Rate> {
        (self.time > 0.0).then(|| Rate::of(self.bytes, duration(self.time)))
    }

    /// The size and the time of the transfer that the average byte was part of.
    pub fn typical(&self) -> Option<(Size, Duration)> {
        let size = Size::from_bytes((self.weighted_size / self.bytes) as u64);
        (self.bytes > 0.0).then(|| (size, duration(self.weighted_time / self.bytes)))
    }
}
