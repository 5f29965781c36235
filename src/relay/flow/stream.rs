//! One direction of a flow: what its source is promised, given how its destination is doing.

use super::autotune::WindowAutotuner;
use super::backup::Backing;
use super::go_back_n::GoBackN;
use super::jump_start::{FASTEST_LINK, JumpStart};
use super::overflow::Overflow;
use crate::relay::buffer::Buffer;
use crate::relay::buffer::pool::Memory;
use crate::relay::checkpoint::Position;
use crate::tcp::{FRESH_WINDOW, Lazy, Leg, Offset, Sender};
use crate::units::{Duration, Instant, Rate};
use crate::wire::{Side, Sides};

/// A FIN is acknowledged when the destination has acknowledged it, or after this long: a host
/// whose FIN meets with silence gives up.
const FIN_HOLD: Duration = Duration::from_millis(1500);
/// A host that has closed remembers the connection this long after the ACK of its FIN. It is Linux's
/// `tcp_fin_timeout`.
const FIN_WAIT: Duration = Duration::from_secs(60);
/// Data that was sent into a wide window has arrived this many round trips after it was closed.
const WIDE_WINDOW_RTTS: u32 = 4;
/// The least read-ahead of a busy upload lasts no longer than this. It covers a LAN's worst delays.
const LONGEST_WAIT: Duration = Duration::from_millis(50);
/// It is at least two of a shared link's turns.
const LEAST_SEGMENTS: u64 = 4;
/// The window, in segments, that a LAN host is left with. Its own was learned on the LAN.
const HANDOVER_SEGMENTS: u64 = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Data is acknowledged as it arrives.
    Early,
    /// The window is closed while owed bytes are delivered.
    Closing,
    /// Only what the destination has acknowledged is acknowledged, so nothing more is owed. The
    /// window must not stay closed: the other direction's reader may be waiting to write.
    EndToEnd,
    /// Its destination has reset the connection.
    Refused,
}

impl Mode {
    pub const SPLICED: Sides<Self> = Sides {
        lan: Self::Early,
        wan: Self::Early,
    };
}

/// What limits a stream's promises at the moment.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub mode: Mode,
    pub backing: Backing,
    /// Nothing may be acknowledged ahead of the destination.
    pub must_await_ack: bool,
    /// The source may have had its destination's FIN during a gap.
    pub peer_may_have_closed: bool,
}

#[derive(Debug)]
pub struct Stream {
    pub buffer: Lazy<Buffer>,
    pub overflow: Option<Overflow>,
    pub go_back_n: GoBackN,
    source: Side,
    autotuner: WindowAutotuner,
    jump_start: JumpStart,
    wide: WideWindow,
    fin: FinHold,
}

/// A window that reaches further than autotuning would have it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum WideWindow {
    None,
    Open,
    /// It has been closed, and what was sent into it may be on its way until this time.
    ClosingUntil(Instant),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum FinHold {
    NotBegun,
    Until(Instant),
    /// Its source would forget the connection with the ACK, and reset it if we crashed before delivery.
    UntilDelivered,
    /// The FIN has been acknowledged ahead of its delivery.
    Expired,
    /// It was then delivered at this time.
    DeliveredLate(Instant),
    Over,
}

impl Stream {
    pub fn new(now: Instant, source: Side, start: Offset) -> Self {
        Self {
            buffer: Lazy::default(),
            overflow: None,
            go_back_n: GoBackN::Idle,
            source,
            autotuner: WindowAutotuner::new(now, start),
            jump_start: JumpStart::new(now, start),
            wide: WideWindow::None,
            fin: FinHold::NotBegun,
        }
    }

    /// Begins anew at `position`, and keeps only the bytes that are owed there.
    pub fn restart(&mut self, now: Instant, position: &Position, memory: &mut Memory) {
        match self.buffer.existing().filter(|_| position.owes()) {
            Some(buffer) => buffer.retain(&(position.delivered..position.data_end()), memory),
            None => self.clear(memory),
        }
        *self = Self {
            buffer: std::mem::take(&mut self.buffer),
            ..Self::new(now, self.source, position.delivered)
        };
    }

    /// Passes on to each leg what the other has learned.
    pub fn pump(
        &mut self,
        now: Instant,
        (from, to): (&mut Leg, &mut Leg),
        terms: Terms,
        memory: &mut Memory,
    ) {
        let Terms { mode, backing, .. } = terms;
        to.take_stream_of(from);
        let delivered = to.sender.acked();
        if delivered >= from.receiver.highest() {
            self.clear(memory);
        } else if let Some(buffer) = self.buffer.existing() {
            buffer.release(delivered, memory);
        }

        let was_wide = self.wide == WideWindow::Open;
        self.close_wide_window(now, from);
        let mut edge = match mode {
            Mode::EndToEnd => self.handover_edge(to),
            // Nothing more is acknowledged while its delivery might never be seen.
            _ if mode == Mode::Closing || to.sender.is_unheard() => from.receiver.highest(),
            _ => self.early_edge(now, from, to, memory, was_wide),
        };
        let ceiling = match (mode, self.go_back_n) {
            (Mode::EndToEnd, _) => delivered,
            (Mode::Early, GoBackN::Withholding(at)) => at,
            _ => self.fin_ceiling(now, from, to, terms),
        };
        let has_room = !memory.is_full() || delivered >= from.receiver.next();
        self.overflow.take_if(|it| it.is_over(now, from, has_room));
        let ceiling = match from.sender.is_past_window() || terms.must_await_ack {
            true => from.receiver.acked(),
            false => ceiling.min(self.overflow.and_then(Overflow::held).unwrap_or(ceiling)),
        };
        from.receiver.set_ceiling(now, ceiling);
        // A source gives up if its data goes unacknowledged, unless the window is closed.
        edge = self.overflow.map_or(edge, |_| from.receiver.acked());
        if backing == Backing::Starved {
            edge = edge.min(to.sender.edge());
        }
        let is_pressed = memory.is_tight()
            || self.overflow.is_some()
            || backing == Backing::Starved
            || to.sender.is_unheard();
        match mode {
            Mode::Early if !from.receiver.is_finished() => from.offer_window(now, edge, is_pressed),
            _ => from.force_window(now, edge),
        }
    }

    pub fn rate(&self, now: Instant) -> Rate {
        self.autotuner.rate(now)
    }

    pub fn clear(&mut self, memory: &mut Memory) {
        if let Some(buffer) = self.buffer.existing() {
            buffer.release(Offset::MAX, memory);
        }
        self.buffer.reset();
    }

    /// Without our early ACK of its FIN, the source would still remember the connection.
    pub fn lingers(&self, now: Instant) -> bool {
        matches!(self.fin, FinHold::DeliveredLate(at) if now < at + FIN_WAIT)
    }

    pub fn deadline(&self) -> Option<Instant> {
        match self.fin {
            FinHold::Until(at) => Some(at),
            _ => self.overflow?.deadline(),
        }
    }

    fn fin_ceiling(&mut self, now: Instant, from: &Leg, to: &Leg, terms: Terms) -> Offset {
        let closes_last = from.sender.is_finished() || terms.peer_may_have_closed;
        self.fin = match self.fin {
            FinHold::NotBegun if from.receiver.is_finished() => FinHold::Until(now + FIN_HOLD),
            FinHold::Until(_) | FinHold::UntilDelivered if to.sender.is_finished() => FinHold::Over,
            FinHold::Until(_) if terms.backing != Backing::None && closes_last => {
                FinHold::UntilDelivered
            }
            FinHold::UntilDelivered if !closes_last => FinHold::Until(now + FIN_HOLD),
            FinHold::Until(at) if now >= at => FinHold::Expired,
            FinHold::Expired if to.sender.is_finished() => FinHold::DeliveredLate(now),
            unchanged => unchanged,
        };
        match self.fin {
            FinHold::Until(_) | FinHold::UntilDelivered => from.receiver.data_end(),
            _ => Offset::MAX,
        }
    }

    fn early_edge(
        &mut self,
        now: Instant,
        from: &Leg,
        to: &Leg,
        memory: &Memory,
        was_wide: bool,
    ) -> Offset {
        let least = from.receiver.least_window();
        // Only what reaches past the destination's own window may have to be held for long.
        let offered = to.sender.edge();
        let mut first = least_read_ahead(self.source, &to.sender);
        // A host's small window spares its source the losses that are slow to repair without SACK.
        let is_small = to.sender.largest_window() <= 64 << 10;
        let is_cautious = self.source == Side::Wan && is_small && !from.terms().sack;
        self.autotuner.is_cautious = is_cautious;
        if is_cautious {
            first = offered.saturating_sub(to.sender.acked());
        }
        if from.inward_link().is_some() {
            // Its link cannot take a window back, and must wait until all flows have used theirs.
            first = first.min(FRESH_WINDOW);
        }
        if !memory.covers_all_flows() {
            first = first.min(offered.saturating_sub(to.sender.next()));
        }
        let read_ahead = self.autotuner.update(now, to.sender.next(), from);
        let read_ahead = read_ahead.max(2 * least).max(first);
        let share = memory.share().max(least);
        let mut affordable = to.sender.acked() + share;
        if memory.is_tight() {
            affordable = affordable.min(offered);
        }
        let wide = self.wide_window(now, from, to, read_ahead);
        let wanted = (to.sender.next() + wide.unwrap_or(read_ahead)).min(affordable);

        if from.inward_link().is_some() && !memory.is_tight() {
            // Its link decides the steps.
            return wanted.max(from.receiver.edge());
        }
        let mut edge = from.receiver.edge();
        if wide.is_some() {
            self.wide = WideWindow::Open;
        } else if was_wide {
            edge = edge.min(wanted.max(from.receiver.highest()));
        }
        // Large steps let the source send large segments.
        let big_step = wanted >= edge + read_ahead.min(share) / 4;
        let starving = wanted > edge && edge < to.sender.next() + least;
        if big_step || starving || (is_cautious && wanted > edge) {
            wanted
        } else if memory.is_tight() {
            edge.min(affordable.max(from.receiver.highest()))
        } else {
            edge
        }
    }

    /// A wide window stays open only if it is opened anew. In the end it is forgotten, since data past
    /// the window is the sign that a source hears its destination by another way.
    fn close_wide_window(&mut self, now: Instant, from: &mut Leg) {
        match self.wide {
            WideWindow::Open => {
                self.wide = WideWindow::ClosingUntil(now + from.receive_rtt() * WIDE_WINDOW_RTTS);
            }
            WideWindow::ClosingUntil(at) if now >= at => {
                from.receiver.forget_wider_windows();
                self.wide = WideWindow::None;
            }
            WideWindow::ClosingUntil(_) | WideWindow::None => {}
        }
    }

    /// The window for a source that has jumped, as long as the destination keeps up with it.
    fn wide_window(&mut self, now: Instant, from: &Leg, to: &Leg, read_ahead: u64) -> Option<u64> {
        let (arrived, rtt) = (from.receiver.highest(), from.sender.min_rtt());
        let may_jump = self.source == Side::Wan && !self.autotuner.is_cautious;
        if !may_jump || !self.jump_start.has_jumped(now, arrived, rtt) {
            return None;
        }
        // A window that a link grants is never taken back, so it must be no more than that carries.
        let rate = from.inward_link().map(|it| it.known_rate());
        let wide = rate.unwrap_or(FASTEST_LINK).bytes_in(rtt);
        let waiting = from.receiver.next().saturating_sub(to.sender.next());
        (waiting < read_ahead / 2 && wide > read_ahead).then_some(wide)
    }

    fn handover_edge(&self, to: &Leg) -> Offset {
        let small = to.sender.acked() + HANDOVER_SEGMENTS * u64::from(to.sender.mss());
        match self.source {
            Side::Lan => to.sender.edge().min(small),
            Side::Wan => to.sender.edge(),
        }
    }
}

fn least_read_ahead(source: Side, onward: &Sender) -> u64 {
    let flight = onward.next() - onward.acked();
    match source {
        // On a slow link a flow's own next message would wait long behind so much.
        Side::Lan if onward.has_backlog() => {
            let rtt = onward.smoothed_rtt().total_micros().max(1);
            (flight * LONGEST_WAIT.total_micros() / rtt)
                .max(LEAST_SEGMENTS * u64::from(onward.mss()))
                .min(32 << 10)
        }
        Side::Lan => 32 << 10,
        // Here a window that starts small costs whole WAN round trips.
        Side::Wan => 256 << 10,
    }
}
