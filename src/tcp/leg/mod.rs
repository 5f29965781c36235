//! A sender and a receiver joined into one TCP: checks each segment that comes, and makes the
//! header of each that goes.

mod download;

use std::sync::Arc;

use super::link::Grants;
use super::receive_rtt::ReceiveRtt;
use super::receiver::Receiver;
use super::sender::{Feedback, Sender, Transmit};
use super::timers::earliest;
use super::timestamps::{Timestamps, is_older};
use super::{Midstream, Offset, Setup, Span, Terms, sack_blocks, to_offset, to_wire};
use crate::congestion::Controller;
use crate::units::{Duration, Instant};
use crate::wire::{Ecn, Flags, Segment};

/// The least time between ACKs that answer segments without data (RFC 5961, section 7). It is
/// kept for each leg, since a shared limit would let one connection spy on another.
const CHALLENGE_INTERVAL: Duration = Duration::from_millis(100);

/// What a segment turned out to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Admission {
    /// Store the wanted bytes, then call [`Leg::accept`].
    Acceptable(Arrival),
    /// A valid reset.
    Reset,
    /// A keepalive or a window probe. The owner sees to the answer.
    Probe,
    /// It acknowledges data that we never sent. Nothing has changed.
    AcksUnsent { in_window: bool },
    /// Unacceptable. Any ACK that it calls for has been scheduled.
    Refused,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Arrival {
    /// The offset of the segment's first byte.
    pub start: Offset,
    /// The part of its payload that is new and within the window.
    pub wanted: Span,
    ack: Offset,
}

/// A header to send, and the payload that goes with it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Emission {
    pub segment: Segment,
    pub payload: Span,
    /// The size of the segments that the payload is to be cut into.
    pub mss: u32,
}

impl Emission {
    pub fn bare(segment: Segment) -> Self {
        Self {
            segment,
            payload: 0..0,
            mss: 0,
        }
    }
}

/// For each segment call [`admit`](Self::admit) and, if it is acceptable, [`accept`](Self::accept).
/// Afterwards, and at each [`deadline`](Self::deadline), call [`poll_data`](Self::poll_data)
/// until it is dry, and then [`poll_ack`](Self::poll_ack).
#[derive(Debug)]
pub struct Leg {
    pub sender: Sender,
    pub receiver: Receiver,
    timestamps: Option<Timestamps>,
    /// The peer has sent or acknowledged data.
    is_established: bool,
    send_scale: u8,
    /// SND.WL1.
    window_seq: Offset,
    next_challenge: Instant,
    receive_rtt: ReceiveRtt,
    grants: Option<Box<Grants>>,
}

impl Leg {
    pub fn new(now: Instant, setup: &Setup, controller: Box<dyn Controller>) -> Self {
        Self {
            sender: Sender::new(now, setup, controller),
            receiver: Receiver::new(setup),
            timestamps: setup.timestamp.map(|option| Timestamps::new(now, option)),
            is_established: false,
            send_scale: setup.send_scale,
            window_seq: setup.receive_start,
            next_challenge: now,
            receive_rtt: ReceiveRtt::default(),
            grants: None,
        }
    }

    /// Forgets what is in flight, and goes on from another place in the connection.
    pub fn realign(&mut self, now: Instant, setup: &Setup, midstream: &Midstream) {
        self.sender.realign(now, setup, midstream.sent_by_others);
        self.receiver = Receiver::in_midstream(setup, midstream);
        self.timestamps = setup.timestamp.map(|option| Timestamps::new(now, option));
        self.window_seq = setup.receive_start;
        self.is_established = true;
        let link = self.grants.take().map(|it| Arc::clone(it.link()));
        self.receive_through(now, link.as_ref());
    }

    pub fn terms(&self) -> Terms {
        Terms {
            scale: self.send_scale,
            reading_scale: self.receiver.scale(),
            sack: self.receiver.sack,
            ecn: self.receiver.ecn,
            tsval: self.timestamps.as_ref().map(Timestamps::latest),
        }
    }

    /// The checks of RFC 9293, 3.10.7.4, as RFC 5961 and RFC 7323 tighten them.
    pub fn admit(&mut self, now: Instant, segment: &Segment) -> Admission {
        let start = to_offset(segment.seq, self.receiver.next());
        if segment.flags.rst {
            return self.admit_reset(now, start);
        }
        if segment.flags.syn {
            return self.challenge(now);
        }
        if !segment.flags.ack {
            return Admission::Refused;
        }
        let ack = to_offset(segment.ack, self.sender.acked());
        if ack > self.sender.next() {
            let oldest = self.receiver.acked() - self.receiver.largest_window();
            let in_window = (oldest..=self.receiver.promised()).contains(&start);
            return Admission::AcksUnsent { in_window };
        }
        if ack + self.sender.largest_window() < self.sender.acked() {
            return self.challenge(now);
        }

        let data = start..start + u64::from(segment.len);
        let span = start..data.end + u64::from(segment.flags.fin);
        let option = self.timestamps.as_ref().zip(segment.timestamp);
        let too_old = option.is_some_and(|(state, option)| state.rejects(now, option.value));
        let acked = self.receiver.acked();
        if !too_old && start + 1 == acked && segment.len <= 1 && !segment.flags.fin {
            // It may go on to the other host, whose echo must not surprise us.
            if let Some((state, option)) = self.timestamps.as_mut().zip(segment.timestamp) {
                state.on_segment(now, option, false);
            }
            self.sender.on_peer_probe(now);
            return Admission::Probe;
        }
        // Counted from Last.ACK.sent, so that a duplicate which crossed our ACK still brings its own.
        // A peer that has missed our ACKs since its window shrank lags further still. If both ends
        // do, and each refuses the other's news, neither ever catches up.
        let lag = self.receiver.largest_window() * u64::from(ack > self.sender.acked());
        let outside = span.end + lag < acked
            || start > self.receiver.promised().max(self.receiver.next()) + 1;
        if !too_old && !outside {
            return Admission::Acceptable(Arrival {
                start,
                wanted: self.receiver.wanted(&data),
                ack,
            });
        }
        if span.is_empty() {
            return self.challenge(now);
        }
        self.receiver.on_refused(&span);
        Admission::Refused
    }

    /// Takes in an acceptable segment, which stands for several of `mss` if it is longer.
    pub fn accept(&mut self, now: Instant, segment: &Segment, arrival: &Arrival, mss: u32) {
        let Arrival { start, ack, .. } = *arrival;
        // The other leg borrows this TSval, and its host's echo must stop at a hole as ours does.
        let option = segment.timestamp.filter(|_| start <= self.receiver.next());
        if let Some((state, option)) = self.timestamps.as_mut().zip(option) {
            // A Linux server that still waits for the handshake's ACK, as it does behind a SYN proxy,
            // refuses any echo but that of its SYN-ACK. Its bare ACKs may already have a later TSval.
            self.is_established |= segment.len > 0 || ack > self.sender.acked();
            let at_left_edge = start <= self.receiver.acked();
            state.on_segment(now, option, at_left_edge && self.is_established);
        }
        if segment.len > 0 {
            self.time_data(now, segment, start);
        }

        let fresh =
            ack > self.sender.acked() || (ack == self.sender.acked() && start >= self.window_seq);
        if fresh {
            // A peer that has sent past a window which then closed goes back to our ACK, and its window must still count.
            self.window_seq = start.min(self.receiver.acked());
        }

        let bare = segment.len == 0 && !segment.flags.fin;
        self.share_inward_queue(now, ack);
        let feedback = Feedback {
            ack,
            window: fresh.then_some(u64::from(segment.window) << self.send_scale),
            blocks: sack_blocks(segment, ack),
            timestamp: segment.timestamp,
            ece: segment.flags.ece,
            bare,
        };
        self.sender.on_ack(now, &feedback);
        let is_marked = !bare && segment.ecn == Ecn::Congested;
        self.receiver.on_ecn(now, is_marked, segment.flags.cwr);
        if !bare {
            let data = start..start + u64::from(segment.len);
            self.report_arrival(now, &data, segment);
            self.receiver.on_data(now, data, segment.flags, mss);
        }
    }

    /// Runs the timers that are due, and returns the next thing to send. It leaves out an ordinary
    /// ACK, whose window the owner may yet move.
    pub fn poll_data(&mut self, now: Instant) -> Option<Emission> {
        // Blocks travel in an ACK of their own, so that they never make a full segment too long.
        // An ACK with data would not count as a duplicate either.
        if (self.receiver.is_urgent() || self.receiver.has_blocks())
            && let Some(ack) = self.poll_ack(now)
        {
            return Some(ack);
        }
        let tsval = self.timestamps.as_ref().map(Timestamps::clock);
        let transmit = self.sender.poll(now, tsval)?;
        Some(self.emission(now, transmit))
    }

    pub fn poll_ack(&mut self, now: Instant) -> Option<Emission> {
        self.receiver.deadline().filter(|&at| at <= now)?;
        let mut emission = self.emission(now, Transmit::empty(self.sender.acceptable_seq()));
        emission.segment.sack = self.receiver.take_blocks();
        Some(emission)
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.sender.deadline(), self.receiver.deadline()])
    }

    /// Resets for the peer. Only its exact RCV.NXT will do (RFC 5961, 3.2), so while data is
    /// outstanding there is one for each end of it.
    pub fn resets(&mut self, now: Instant) -> impl Iterator<Item = Emission> + use<> {
        let (acked, next) = (self.sender.acked(), self.sender.next());
        let mut reset = |seq| {
            let mut emission = self.emission(now, Transmit::empty(seq));
            let segment = &mut emission.segment;
            (segment.flags.rst, segment.flags.ece, segment.window) = (true, false, 0);
            emission
        };
        let last = reset(next);
        std::iter::once(last).chain((acked < next).then(|| reset(acked)))
    }

    /// Has the sender send on all that has come in order by the `other` leg.
    pub fn take_stream_of(&mut self, other: &Self) {
        let from = &other.receiver;
        self.sender.offer(from.data_end(), from.is_finished());
    }

    /// Takes the latest TSval of the other leg's host as our own.
    pub fn follow_clock(&mut self, other: &Self) {
        if let Some((ours, theirs)) = self.timestamps.as_mut().zip(other.timestamps.as_ref()) {
            ours.follow(theirs);
        }
    }

    /// Our next ACK has been held so long that its echo would ruin the peer's RTT estimate.
    pub fn withhold_echo(&mut self) {
        self.timestamps
            .iter_mut()
            .for_each(Timestamps::forget_recent);
    }

    /// For a leg that is a host of its own, and has nobody to follow.
    pub fn set_clock(&mut self, tsval: u32) {
        if let Some(timestamps) = &mut self.timestamps {
            timestamps.set_clock(tsval);
        }
    }

    /// The segment echoes a TSval that we have not sent, so its host has heard the other directly.
    pub fn echoes_unsent(&self, segment: &Segment) -> bool {
        let option = self.timestamps.as_ref().zip(segment.timestamp);
        option
            .is_some_and(|(state, option)| option.echo != 0 && is_older(state.clock(), option.echo))
    }

    /// How long the peer takes to use a window that we have opened.
    pub fn receive_rtt(&self) -> Duration {
        let measured = self.receive_rtt.get();
        measured.unwrap_or_else(|| self.sender.smoothed_rtt())
    }

    /// Answers with an ACK, which a real peer acts on and a blind attacker never sees.
    fn challenge(&mut self, now: Instant) -> Admission {
        if now >= self.next_challenge {
            self.next_challenge = now + CHALLENGE_INTERVAL;
            self.receiver.ack_by(now);
        }
        Admission::Refused
    }

    /// RFC 5961, 3.2. A host that has forgotten the connection takes its number from our last ACK.
    fn admit_reset(&mut self, now: Instant, seq: Offset) -> Admission {
        let receiver = &self.receiver;
        if [receiver.next(), receiver.data_end(), receiver.acked()].contains(&seq) {
            Admission::Reset
        } else if (receiver.next()..=receiver.promised()).contains(&seq) {
            self.challenge(now)
        } else {
            Admission::Refused
        }
    }

    fn time_data(&mut self, now: Instant, segment: &Segment, start: Offset) {
        let mark = match self.timestamps {
            Some(_) => segment.timestamp.map(|option| option.echo),
            None => Some((start + u64::from(segment.len) - 1) as u32),
        };
        if let Some(mark) = mark {
            self.receive_rtt
                .on_data(now, mark, self.sender.smoothed_rtt());
        }
    }

    fn emission(&mut self, now: Instant, transmit: Transmit) -> Emission {
        let Transmit { data, mss, ecn, .. } = transmit;
        let old_edge = self.receiver.promised();
        let ours = self.receiver.acknowledge();
        if let Some(grants) = &mut self.grants {
            grants.on_window(now, self.receiver.advertised());
        }
        let stamp = self.timestamps.as_mut().map(Timestamps::on_send);
        let mark = match stamp {
            Some((option, is_new)) => is_new.then_some(option.value),
            None => (self.receiver.promised() > old_edge).then_some(old_edge as u32),
        };
        // Only a segment that invites data is timed, or we would measure our own closed window.
        if let Some(mark) = mark.filter(|_| self.receiver.is_open()) {
            self.receive_rtt.on_send(now, mark);
        }
        let segment = Segment {
            seq: to_wire(data.start),
            ack: to_wire(ours.ack),
            flags: Flags {
                ack: true,
                ece: ours.ece,
                ..transmit.flags
            },
            window: ours.window,
            len: (data.end - data.start) as u32,
            timestamp: stamp.map(|(option, _)| option),
            sack: [None; 3],
            ecn,
        };
        Emission {
            segment,
            payload: data,
            mss,
        }
    }
}
