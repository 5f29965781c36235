//! An established socket and its application: a [`Leg`] behind the checks that Linux makes.

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::connection::{Connection, Loss};
use super::tally::Violation;
use longhaul::congestion::Algorithm;
use longhaul::tcp::{Admission, Leg, Offset, Setup, earliest, is_older, to_offset, to_wire};
use longhaul::wire::{Segment, Side};

/// A host gives up when its peer has not answered for so long.
pub const GIVE_UP: Duration = Duration::from_secs(300);
const TIME_WAIT: Duration = Duration::from_secs(60);
/// The least time between answers to unacceptable segments without data (`tcp_invalid_ratelimit`).
const ANSWER_INTERVAL: Duration = Duration::from_millis(500);

pub struct Socket {
    side: Side,
    leg: Leg,
    send_start: Offset,
    receive_start: Offset,
    established: Instant,
    /// TS.Recent.
    recent: Option<u32>,
    next_answer: Instant,
    /// When the application next ends a pause.
    next_wake: Option<Instant>,
    has_closed_first: bool,
    state: State,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum State {
    Open,
    TimeWait { until: Instant },
    Closed,
}

impl Socket {
    pub fn new(now: Instant, side: Side, setup: &Setup) -> Self {
        let mut leg = Leg::new(now, setup, Algorithm::reno().controller());
        leg.receiver.ack_by(now);
        Self {
            side,
            leg,
            send_start: setup.send_start,
            receive_start: setup.receive_start,
            established: now,
            recent: setup.timestamp.map(|option| option.echo),
            next_answer: now,
            next_wake: Some(now),
            has_closed_first: false,
            state: State::Open,
        }
    }

    pub fn is_closed(&self, now: Instant) -> bool {
        match self.state {
            State::Open => false,
            State::TimeWait { until } => now >= until,
            State::Closed => true,
        }
    }

    /// RFC 6191: a SYN with a later number or timestamp ends TIME-WAIT.
    pub fn yields_to(&self, syn: &Segment) -> bool {
        let next = self.leg.receiver.next();
        let is_later = match self.recent.zip(syn.timestamp) {
            Some((recent, option)) => is_older(recent, option.value),
            None => to_offset(syn.seq, next) > next,
        };
        matches!(self.state, State::TimeWait { .. }) && is_later
    }

    /// The checks come in the order of Linux's `tcp_validate_incoming` and `tcp_ack`.
    pub fn receive(
        &mut self,
        now: Instant,
        segment: &Segment,
        payload: &[u8],
        connection: &mut Connection,
    ) -> Result<(), Violation> {
        let (sender, receiver) = (&self.leg.sender, &self.leg.receiver);
        let start = to_offset(segment.seq, receiver.next());
        let end = start + u64::from(segment.len) + u64::from(segment.flags.fin);
        let in_window =
            end >= receiver.acked() && start <= receiver.promised().max(receiver.next());
        let stamps = segment.timestamp.zip(self.recent);
        let fails_paws = stamps.is_some_and(|(option, recent)| is_older(option.value, recent));
        let ack = to_offset(segment.ack, sender.acked());
        if segment.flags.rst {
            // RFC 5961, 3.2.
            if start == receiver.next() || start == receiver.data_end() {
                self.state = State::Closed;
                self.fail(connection, Loss::Reset);
            } else if in_window {
                self.challenge(now);
            }
        } else if (fails_paws || !in_window) && end > start {
            self.leg.receiver.ack_by(now);
        } else if fails_paws
            || !in_window
            || segment.flags.syn
            || ack + sender.largest_window() < sender.acked()
        {
            self.challenge(now);
        } else if ack <= sender.next() {
            return self.accept(now, segment, payload, connection);
        }
        Ok(())
    }

    /// Lets the application act, and hands each segment that is due to `send`.
    pub fn poll(
        &mut self,
        now: Instant,
        connection: &mut Connection,
        mut send: impl FnMut(Segment, Vec<u8>),
    ) {
        let stalled_since = self.leg.sender.stalled_since();
        if stalled_since.is_some_and(|since| now >= since + GIVE_UP) {
            self.state = State::Closed;
            self.fail(connection, Loss::TimedOut);
        }
        if self.is_closed(now) {
            return;
        }
        if let Some(tsval) = connection.tsval(self.side, now) {
            self.leg.set_clock(tsval);
        }
        self.run_application(now, connection);
        while let Some(emission) = self.leg.poll_data(now).or_else(|| self.leg.poll_ack(now)) {
            let mut segment = emission.segment;
            if segment.len == 0 && !segment.flags.fin {
                segment.seq = self.acceptable(segment.seq);
            }
            let start = emission.payload.start.saturating_sub(self.send_start);
            let payload = connection.bytes(self.side, start..start + u64::from(segment.len));
            self.has_closed_first |= segment.flags.fin && !self.leg.receiver.is_finished();
            send(segment, payload.collect());
        }
        if self.state == State::Open
            && self.leg.sender.is_finished()
            && self.leg.receiver.is_finished()
        {
            let until = now + TIME_WAIT;
            self.state = match self.has_closed_first {
                true => State::TimeWait { until },
                false => State::Closed,
            };
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.leg.deadline(), self.next_wake]).filter(|_| self.state == State::Open)
    }

    /// The reset with which the socket is aborted, unless it has closed.
    pub fn abort(mut self, now: Instant) -> Option<Segment> {
        let reset = self.leg.resets(now).next()?.segment;
        (self.state == State::Open).then_some(reset)
    }

    fn accept(
        &mut self,
        now: Instant,
        segment: &Segment,
        payload: &[u8],
        connection: &mut Connection,
    ) -> Result<(), Violation> {
        let arrival = match self.leg.admit(now, segment) {
            Admission::Acceptable(arrival) => arrival,
            Admission::Probe => {
                self.leg.receiver.ack_by(now);
                return Ok(());
            }
            _ => return Ok(()),
        };
        let source = self.side.other();
        let length = connection.streams[source].length();
        if !arrival.wanted.is_empty() {
            let (start, end) = (arrival.wanted.start, arrival.wanted.end);
            let bytes = &payload[(start - arrival.start) as usize..(end - arrival.start) as usize];
            let positions = start - self.receive_start..(end - self.receive_start).min(length);
            if !connection
                .bytes(source, positions)
                .eq(bytes.iter().copied())
            {
                return Err(Violation::ForeignByte);
            }
        }
        // RFC 7323, 4.3.
        if self.recent.is_some() && arrival.start <= self.leg.receiver.acked() {
            self.recent = segment.timestamp.map(|it| it.value).or(self.recent);
        }
        self.leg.accept(now, segment, &arrival, segment.len);
        let receiver = &self.leg.receiver;
        if receiver.is_finished() && receiver.data_end() - self.receive_start != length {
            return Err(Violation::EarlyEof);
        }
        connection.progress[self.side].acked = self.leg.sender.acked() - self.send_start;
        connection.on_received(source, receiver.next() - self.receive_start);
        Ok(())
    }

    /// Linux's `tcp_acceptable_seq` does not step back to a window that has shrunk only by scaling.
    fn acceptable(&self, seq: TcpSeqNumber) -> TcpSeqNumber {
        let sender = &self.leg.sender;
        let is_rounded =
            (sender.edge()..sender.edge() + (1 << self.leg.terms().scale)).contains(&sender.next());
        if is_rounded && seq == to_wire(sender.edge()) {
            to_wire(sender.next())
        } else {
            seq
        }
    }

    fn run_application(&mut self, now: Instant, connection: &Connection) {
        let (ours, theirs) = (
            connection.streams[self.side],
            connection.streams[self.side.other()],
        );
        let writes_at = self.established + ours.write_pause;
        let closes_at = writes_at + ours.close_pause;
        let reads_at = self.established + theirs.read_pause;
        if self.next_wake.is_some_and(|at| at <= now) {
            let written = ours.writes[0] + if now < writes_at { 0 } else { ours.writes[1] };
            self.leg
                .sender
                .offer(self.send_start + written, now >= closes_at);
            let wakes = [writes_at, closes_at, reads_at];
            self.next_wake = wakes.into_iter().filter(|&at| at > now).min();
        }
        let mut read = self.leg.receiver.data_end();
        if now < reads_at {
            read = read.min(self.receive_start + theirs.read_first);
        }
        self.leg.receiver.set_edge(now, read + theirs.buffer);
    }

    /// A socket that has had all its answers has nothing to lose, though its peer may still wait.
    fn fail(&self, connection: &mut Connection, how: Loss) {
        if !(self.leg.sender.is_finished() && self.leg.receiver.is_finished()) {
            connection.lose(how);
        }
    }

    fn challenge(&mut self, now: Instant) {
        if now >= self.next_answer {
            self.next_answer = now + ANSWER_INTERVAL;
            self.leg.receiver.ack_by(now);
        }
    }
}
