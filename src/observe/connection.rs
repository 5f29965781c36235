//! One TCP connection, or the UDP datagrams between two ports. Its ends are numbered as in its key.

use smoltcp::wire::TcpSeqNumber;

use super::decode::Packet;
use super::direction::Direction;
use super::link::Place;
use super::path::{DirectionReport, PathReport};
use super::rtt::Samples;
use crate::units::{Duration, Instant};
use crate::wire::{SynOptions, TIMESTAMP_LEN};

#[derive(Debug)]
pub struct Connection {
    /// The end that was heard first.
    pub first: usize,
    pub is_tcp: bool,
    /// The capture has it under another address too, on the other side of a NAT.
    pub is_translation: bool,
    pub span: (Instant, Instant),
    ends: [End; 2],
}

/// What one end has sent.
#[derive(Debug, Default)]
struct End {
    /// Only the packets that are seen here count.
    place: Option<Place>,
    packets: u64,
    bytes: u64,
    syn: Option<(TcpSeqNumber, SynOptions)>,
    direction: Option<Box<Direction>>,
}

impl Connection {
    pub fn new(first: &Packet) -> Self {
        Self {
            first: first.from,
            is_tcp: first.key.is_tcp,
            is_translation: false,
            span: (first.at, first.at),
            ends: Default::default(),
        }
    }

    /// Whether `packet` opens another connection on the same ports.
    pub fn is_replaced_by(&self, packet: &Packet) -> bool {
        let end = &self.ends[packet.from];
        let segment = packet.tcp.as_ref().map(|it| &it.segment);
        segment.is_some_and(|segment| {
            let is_new = end.packets > 0 && end.syn.is_none_or(|(seq, _)| seq != segment.seq);
            segment.flags.syn && !segment.flags.ack && is_new
        })
    }

    /// Whether its end's packets count in another place, where offloads may give them another shape.
    pub fn is_seen_elsewhere(&self, packet: &Packet) -> bool {
        let place = self.ends[packet.from].place;
        self.is_translation || place.is_some_and(|it| it != packet.place)
    }

    /// The whole path's least, or zero.
    pub fn rtt(&self) -> Duration {
        let distances = self.distances().into_iter().flatten();
        distances.fold(Duration::ZERO, |sum, it| sum + it)
    }

    pub fn on_packet(&mut self, packet: &Packet) {
        // No round trip may begin or end with a packet whose time is unknown.
        self.stop_timing_unless(packet.is_timed);
        self.take_in(packet);
        self.stop_timing_unless(packet.is_timed);
    }

    fn stop_timing_unless(&mut self, is_timed: bool) {
        let directions = self.ends.iter_mut().flat_map(|end| &mut end.direction);
        directions
            .filter(|_| !is_timed)
            .for_each(|it| it.stop_timing());
    }

    fn take_in(&mut self, packet: &Packet) {
        let (now, rtt) = (packet.at, self.rtt());
        let end = &mut self.ends[packet.from];
        end.place = Some(packet.place);
        end.packets += 1;
        end.bytes += u64::from(packet.payload);
        self.span.1 = now;
        let Some(header) = packet.tcp.as_ref().filter(|it| !it.segment.flags.rst) else {
            return;
        };
        let segment = &header.segment;
        let begin = || Direction::new(now, segment).into();
        let own = end.direction.get_or_insert_with(begin);
        if segment.flags.syn && end.syn.replace((segment.seq, header.syn_options)).is_some() {
            // The answer may be for either SYN (Karn's rule).
            own.stop_timing();
        }
        if segment.len > 0 {
            own.on_data(now, segment, rtt);
        }
        let other = self.ends[1 - packet.from].direction.as_mut();
        if let Some(other) = other.filter(|_| segment.flags.ack) {
            other.on_ack(now, segment, rtt);
        }
        if segment.flags.syn {
            self.settle_terms(segment.timestamp.is_some());
        }
    }

    /// The least round trip from the place of the capture to each end.
    pub fn distances(&self) -> [Option<Duration>; 2] {
        [0, 1].map(|end| self.samples(end).filter_map(|it| it.least).min())
    }

    /// The round trips to `end`.
    pub fn samples(&self, end: usize) -> impl Iterator<Item = &Samples> {
        let direction = |from: usize| self.ends[from].direction.as_deref();
        let by_acks = direction(1 - end).map(|it| &it.to_receiver);
        let by_echoes = direction(end).map(|it| &it.to_sender);
        by_acks.into_iter().chain(by_echoes)
    }

    /// The `path` leads to its `remote` end.
    pub fn add_to(self, path: &mut PathReport, remote: usize) {
        path.connections += u64::from(self.is_tcp);
        self.samples(remote).for_each(|it| path.rtt.add(it));
        let (first, last) = self.span;
        let [outbound, inbound] = self.finish(remote);
        if outbound.transfers.count > 0 {
            let (earliest, latest) = path.span.unwrap_or((first, last));
            path.span = Some((earliest.min(first), latest.max(last)));
        }
        path.outbound += outbound;
        path.inbound += inbound;
    }

    /// What went out to the `remote` end, and what came in from it.
    fn finish(self, remote: usize) -> [DirectionReport; 2] {
        let mut ends = self.ends;
        ends.rotate_left(1 - remote);
        let report = |end: End, is_outbound| {
            let report = end.direction.map(|it| it.finish(is_outbound, end.bytes));
            let mut report = report.unwrap_or_default();
            report.packets = end.packets;
            match self.is_tcp {
                true => report.tcp_bytes = end.bytes,
                false => report.udp_bytes = end.bytes,
            }
            report
        };
        let [local, remote] = ends;
        [report(local, true), report(remote, false)]
    }

    fn settle_terms(&mut self, has_timestamps: bool) {
        let [Some((_, one)), Some((_, other))] = [self.ends[0].syn, self.ends[1].syn] else {
            return;
        };
        // A short snap length may have cut the later options off, so their absence proves nothing.
        let scales = one.scale.zip(other.scale).map(|(one, other)| [other, one]);
        let is_whole = one.is_whole && other.is_whole;
        let options = if has_timestamps { TIMESTAMP_LEN } else { 0 };
        let mss = one.mss.min(other.mss).map(u32::from);
        let mss = mss.filter(|&mss| is_whole && mss > options);
        for (index, end) in self.ends.iter_mut().enumerate() {
            if let Some(direction) = &mut end.direction {
                direction.scale = scales.map(|it| it[index]).or(is_whole.then_some(0));
                direction.supply.mss = mss.map(|mss| mss - options);
            }
        }
    }
}
