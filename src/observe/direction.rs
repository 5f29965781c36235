//! One direction of a TCP connection: its sender's data, and its receiver's ACKs.

use smart_default::SmartDefault;

use super::limit::{Limit, LimitTimes, Window};
use super::path::DirectionReport;
use super::rtt::Samples;
use super::supply::Supply;
use crate::relay::{PAUSE, TransferMeter};
use crate::tcp::{Offset, Span, dsack, first_offset, is_older, sack_blocks, to_offset};
use crate::units::{Duration, Instant, Rate};
use crate::wire::{LARGEST_SCALE, Segment};

/// A sender that has nothing outstanding for longer than this is idle, and not held back.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// Old data that follows a gap within this time was overtaken, and not sent again. Wireshark has
/// the same default.
const REORDERING: Duration = Duration::from_millis(3);
/// A rate counts as shown if it held for this many round trips, and for a pause at least.
const PEAK_RTTS: u32 = 4;
/// No receiver leaves more than this many bytes to one ACK, however it merges frames.
const MOST_FOR_AN_ACK: u64 = 256 << 10;

#[derive(Debug, SmartDefault)]
pub struct Direction {
    meter: TransferMeter,
    pub supply: Supply,
    /// From the handshake, if it was seen.
    pub scale: Option<u8>,
    /// The least scale that the flights so far fit into.
    guessed_scale: u8,
    window: Option<Window>,
    /// The end of the latest segment that was short for want of data.
    ran_dry_at: Offset,
    census: AckCensus,
    latest_tsval: Option<u32>,
    gap_at: Option<Instant>,
    /// When the latest segment or ACK came, and the latest data.
    #[default(Instant::ZERO)]
    updated: Instant,
    #[default(Instant::ZERO)]
    latest_data: Instant,
    /// Data whose ACK is awaited, and when it went by.
    timed: Option<(Offset, Instant)>,
    /// An ACK whose timestamp's echo is awaited.
    echo: Option<Echo>,
    /// When the stretch for the peak rate began, and what had been sent and acknowledged by then.
    #[default((Instant::ZERO, 0, 0))]
    stretch: (Instant, Offset, Offset),
    /// To the receiver, and to the sender.
    pub to_receiver: Samples,
    pub to_sender: Samples,
    /// As seen beside the sender, and as worked out beside the receiver.
    near_limits: LimitTimes,
    far_limits: LimitTimes,
    report: DirectionReport,
}

#[derive(Debug, Clone, Copy)]
struct Echo {
    tsval: u32,
    at: Instant,
    window: Window,
    sent: Offset,
}

/// The ACKs in the capture, beside those that the sender shows it has had.
#[derive(Debug, Default)]
struct AckCensus {
    acks: u64,
    /// How many TSvals the ACKs have had, and how many the data has echoed. Each with the latest.
    values: (u64, u32),
    echoes: (u64, u32),
}

impl AckCensus {
    fn count((count, latest): &mut (u64, u32), value: Option<u32>) {
        *count += u64::from(value.is_some_and(|it| std::mem::replace(latest, it) != it));
    }

    fn lacks_most(&self, bytes: u64) -> bool {
        self.acks * MOST_FOR_AN_ACK < bytes || 2 * (self.values.0 + 1) < self.echoes.0
    }
}

impl Direction {
    /// `first` is the sender's first segment in the capture.
    pub fn new(now: Instant, first: &Segment) -> Self {
        let start = first_offset(first.seq) - u64::from(!first.flags.syn);
        Self {
            meter: TransferMeter::new(start),
            updated: now,
            latest_data: now,
            timed: first.flags.syn.then_some((start, now)),
            stretch: (now, start, start),
            ..Self::default()
        }
    }

    /// Forgets the round trips that are being timed.
    pub fn stop_timing(&mut self) {
        (self.timed, self.echo) = (None, None);
    }

    /// Takes in a segment of the sender's that has data. `rtt` is the whole path's least.
    pub fn on_data(&mut self, now: Instant, segment: &Segment, rtt: Duration) {
        let sent = self.meter.sent();
        let start = to_offset(segment.seq, sent) + u64::from(segment.flags.syn);
        let end = start + u64::from(segment.len);
        if segment.len == 1 && end == sent && self.meter.acked() == sent {
            return;
        }
        let is_shut_out = self.is_shut_out();
        self.pass_time(now, true);
        if start < sent {
            self.on_old_data(now, segment, end.min(sent) - start);
        } else {
            self.timed.get_or_insert((end, now));
        }
        if start > sent {
            self.gap_at = Some(now);
            self.report.missed_bytes += start - sent;
        }
        if end > sent {
            if !is_shut_out && let Some(transfer) = self.meter.after_pause(now, PAUSE.max(rtt * 2))
            {
                self.report.transfers.add(transfer);
                self.stretch = (now, sent, sent);
            }
            self.meter.on_sent(now, end, segment.flags.psh);
            if self.supply.runs_dry(now, segment) && !self.is_shut_out() {
                self.ran_dry_at = end;
            }
        }
        AckCensus::count(&mut self.census.echoes, segment.timestamp.map(|it| it.echo));
        self.check_echo(now, segment, rtt);
        self.latest_tsval = segment.timestamp.map(|option| option.value);
        self.latest_data = now;
    }

    /// Takes in a segment of the receiver's.
    pub fn on_ack(&mut self, now: Instant, segment: &Segment, rtt: Duration) {
        let ack = to_offset(segment.ack, self.meter.acked());
        self.census.acks += 1;
        let tsval = segment.timestamp.map(|it| it.value);
        AckCensus::count(&mut self.census.values, tsval);
        if ack < self.meter.acked() {
            return;
        }
        self.supply.on_ack(now, segment);
        self.pass_time(now, false);
        let blocks = sack_blocks(segment, ack);
        let holds = |it: &Span, end| it.start < end && end <= it.end;
        let covers = |end| ack >= end || blocks.iter().flatten().any(|it| holds(it, end));
        if let Some((_, sent_at)) = self.timed.take_if(|(end, _)| covers(*end)) {
            self.to_receiver.add(now - sent_at);
            if !self.supply.has_begun() {
                self.report.answers.handshake = Some(now - sent_at);
            }
        }
        self.report.needless_bytes += dsack(&blocks, ack).map_or(0, |it| it.end - it.start);
        self.meter.on_acked(now, ack);
        self.set_window(now, ack, segment);
        self.check_peak(now, rtt);
        if segment.len > 0
            && let Some(transfer) = self.meter.on_reply()
        {
            self.report.transfers.add(transfer);
            self.report.answers.on_reply(now - self.latest_data);
        }
    }

    /// `is_outbound` says that the capture was made on the sender's side of the path. It has shown so many `bytes`.
    pub fn finish(mut self, is_outbound: bool, bytes: u64) -> DirectionReport {
        if let Some(transfer) = self.meter.cut() {
            self.report.transfers.add(transfer);
        }
        self.report.limits = if is_outbound {
            self.near_limits
        } else {
            self.far_limits
        };
        self.report.bytes_without_acks = bytes * u64::from(self.census.lacks_most(bytes));
        // Beside the sender, a gap is the capture's loss and not the path's.
        self.report.missed_bytes *= u64::from(!is_outbound);
        self.report
    }

    fn on_old_data(&mut self, now: Instant, segment: &Segment, bytes: u64) {
        let clocks = segment.timestamp.zip(self.latest_tsval);
        let follows_gap = self.gap_at.is_some_and(|at| now - at <= REORDERING);
        let is_overtaken = match clocks {
            Some((own, latest)) if own.value != latest => is_older(own.value, latest),
            _ => follows_gap,
        };
        self.timed = None;
        if is_overtaken {
            self.report.missed_bytes = self.report.missed_bytes.saturating_sub(bytes);
        } else {
            self.report.retransmissions += 1;
            self.report.resent_bytes += bytes;
        }
    }

    /// Books the time since the latest event. A pause counts only once `is_data` has ended it.
    fn pass_time(&mut self, now: Instant, is_data: bool) {
        let (acked, elapsed) = (self.meter.acked(), now - self.updated);
        let limit = match acked < self.meter.sent() {
            _ if self.is_shut_out() => Limit::Receiver,
            true if acked < self.ran_dry_at => Limit::Application,
            true => Limit::Network,
            false if !is_data => return,
            false if elapsed > LONGEST_PAUSE || !self.supply.has_begun() => {
                return self.updated = now;
            }
            false => Limit::Application,
        };
        self.near_limits.add(limit, elapsed);
        self.updated = now;
    }

    fn is_shut_out(&self) -> bool {
        let mss = self.supply.mss();
        self.window
            .is_some_and(|it| it.holds_back(self.meter.sent(), mss))
    }

    fn set_window(&mut self, now: Instant, ack: Offset, segment: &Segment) {
        let field = u64::from(segment.window);
        let flight = self.meter.sent().saturating_sub(ack);
        while field > 0
            && field << self.guessed_scale < flight
            && self.guessed_scale < LARGEST_SCALE
        {
            self.guessed_scale += 1;
        }
        let scale = self.scale.unwrap_or(self.guessed_scale) * u8::from(!segment.flags.syn);
        let window = Window {
            ack,
            bytes: field << scale,
            is_scale_known: self.scale.is_some(),
        };
        self.window = Some(window);
        if let Some(option) = segment.timestamp.filter(|_| self.echo.is_none()) {
            self.echo = Some(Echo {
                tsval: option.value,
                at: now,
                window,
                sent: self.meter.sent(),
            });
        }
    }

    /// Data that echoes an ACK shows the round trip to the sender, and how far it had got when that
    /// ACK reached it.
    fn check_echo(&mut self, now: Instant, segment: &Segment, rtt: Duration) {
        let echoed = segment.timestamp.map(|option| option.echo);
        let is_echoed = |it: &mut Echo| echoed.is_some_and(|value| !is_older(value, it.tsval));
        let Some(echo) = self.echo.take_if(is_echoed) else {
            return;
        };
        let (elapsed, sent) = (now - echo.at, self.meter.sent());
        let has_run_dry = self.ran_dry_at >= echo.sent;
        // After a pause of the sender's it would be no round trip.
        if !has_run_dry && now - self.latest_data <= PAUSE.max(rtt) {
            self.to_sender.add(elapsed);
        }
        let is_known = echo.window.is_scale_known || echo.window.bytes == 0;
        let limit = match is_known && echo.window.holds_back(sent, self.supply.mss.unwrap_or(0)) {
            true => Limit::Receiver,
            false if has_run_dry => Limit::Application,
            false => Limit::Network,
        };
        self.far_limits
            .add(limit, elapsed.min(LONGEST_PAUSE.max(rtt * 2)));
    }

    /// Neither count will do alone: slow start sends too much, and an ACK can leap over a hole.
    fn check_peak(&mut self, now: Instant, rtt: Duration) {
        let ((since, sent, acked), meter) = (self.stretch, &self.meter);
        if now - since >= PAUSE.max(rtt * PEAK_RTTS) {
            let bytes = (meter.sent() - sent).min(meter.acked() - acked);
            self.report.peak = self.report.peak.max(Rate::of(bytes as f64, now - since));
            self.stretch = (now, meter.sent(), meter.acked());
        }
    }
}
