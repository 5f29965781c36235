//! A flow that holds bytes after a gap: a time in which its packets may have gone unseen.
//!
//! Its connection may have moved on, ended, or made way for another on the same ports. So the hosts
//! talk directly, and the flow sends only keepalives until it has a [`Proof`].

use crate::relay::checkpoint::Checkpoint;
use crate::relay::flow::{Context, Flow};
use crate::relay::identity::{Fit, Proof, Standing};
use crate::relay::journal::GIVE_UP;
use crate::relay::stats::End;
use crate::tcp::{Offset, earliest};
use crate::units::{Duration, Instant};
use crate::wire::{Packet, Side, Sides, Verdict};

/// The first interval between rounds of keepalives, and the most times that it doubles. Linux
/// answers one every half second at most (`tcp_invalid_ratelimit`).
const ROUND_INTERVAL: Duration = Duration::from_millis(260);
const MOST_DOUBLINGS: u32 = 3;
/// After so many rounds, which take a second or two, a silent host is no longer waited for.
const PATIENT_ROUNDS: u32 = 3;
/// Hosts that have both answered in so many rounds without giving a proof have another connection.
const FRUITLESS_ROUNDS: u32 = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Gap {
    /// The gateway was dead, frozen or without its interface.
    Absence,
    /// The path has led around it, and may still do so.
    Detour,
}

/// What the flow may do now.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Ask,
    Repay,
    /// It has been moved to where its hosts are. The one on this side no longer has the connection.
    Splice(Option<Side>),
    End(End),
}

#[derive(Debug)]
pub struct Verification {
    gap: Gap,
    proof: Proof,
    is_proven: bool,
    /// Where the bytes begin that an earlier process has left of each source, until the proof.
    inherited: Option<Sides<Offset>>,
    began: Instant,
    rounds: u32,
    fruitless_rounds: u32,
    /// The hosts that have spoken since the last such round.
    has_answered: Sides<bool>,
    next_round: Instant,
}

impl Verification {
    /// The flow must stand at `checkpoint`.
    pub fn new(
        now: Instant,
        gap: Gap,
        checkpoint: Checkpoint,
        inherited: Option<Sides<Offset>>,
    ) -> Self {
        Self {
            gap,
            proof: Proof::new(checkpoint),
            is_proven: false,
            inherited,
            began: now,
            rounds: 0,
            fruitless_rounds: 0,
            has_answered: Sides::default(),
            next_round: now,
        }
    }

    pub fn note_gone(&mut self, side: Side) {
        self.proof.note_gone(side);
    }

    /// More packets have gone unseen, so all must be shown again.
    pub fn on_gap(&mut self, now: Instant) {
        let current = self.proof.current;
        *self = Self::new(now, self.gap, self.proof.before, self.inherited);
        self.proof.current = current;
    }

    /// The latest that is known of the connection for sure.
    pub fn checkpoint(&self) -> Checkpoint {
        match self.is_proven {
            true => self.proof.current,
            false => self.proof.before,
        }
    }

    /// `None` if the packet is another connection's.
    pub fn on_packet(
        &mut self,
        now: Instant,
        flow: &mut Flow,
        packet: &Packet<'_>,
    ) -> Option<Verdict> {
        let (from, segment) = (packet.from, &packet.segment);
        if segment.flags.rst {
            if !self.proof.expects_reset(from, segment) {
                return Some(Verdict::Pass);
            }
            // An abort has the ACK flag, and waits only behind its own host's bytes.
            let may_pass = segment.flags.ack && !self.proof.is_owed(from);
            if !flow.legs[from].sender.explains_reset() {
                self.on_answer(now, from);
                self.note_gone(from);
            }
            return Some(Verdict::consumed_if(!may_pass));
        }
        let earlier = self.proof.current;
        let at = match earlier.place(now, from, segment) {
            Fit::Contradicts => return None,
            Fit::Stale => return Some(Verdict::Pass),
            Fit::Fits(at) => at,
        };
        // What has leapt further than a window shows that more packets have gone unseen.
        let leaps = |it: Side| {
            !earlier.streams[it].owes() && at[it] > earlier.streams[it].highest + earlier.flight(it)
        };
        let is_first = Side::all(|it| self.proof.is_silent(it));
        if !is_first && Side::any(leaps) {
            self.on_gap(now);
        }
        let is_for_us = flow.overhear(packet, self.proof.is_silent(from));
        self.on_answer(now, from);
        self.proof.observe(now, packet, at);
        if self.is_proven {
            flow.take_ack(now, from, segment, at[from.other()]);
        }
        // A stateful firewall may answer data beyond the destination's window with a reset.
        let (stream, to) = (&earlier.streams[from], &earlier.hosts[from.other()]);
        let oversteps = segment.len > 0
            && self.proof.is_owed(from)
            && at[from] >= stream.end.max(stream.delivered + u64::from(to.window));
        let is_held = oversteps && self.is_patient() && !self.is_proven;
        Some(Verdict::consumed_if(is_for_us || is_held))
    }

    pub fn rule(&mut self, cx: &mut Context<'_>, flow: &mut Flow) -> Action {
        let gone = Side::find(|side| self.proof.is_gone(side));
        if self.debts().next().is_none() {
            return Action::End(self.settle(cx, flow, gone));
        }
        for source in self.debts() {
            flow.owe_up_to(cx, source, self.proof.current.streams[source].end);
        }
        let is_mute = Sides::from_fn(|side| !(self.is_patient() && flow.may_ask(side)));
        let (streams, mut standing) = (&self.proof.current.streams, Standing::Open);
        let is_lost = |source: Side| {
            self.inherited
                .is_some_and(|it| streams[source].delivered < it[source])
        };
        for source in self.debts() {
            standing = standing.max(match self.proof.standing(cx.now, source) {
                Standing::SourceOnly if !is_mute[source.other()] => Standing::Open,
                standing => standing,
            });
        }
        let has_lost_bytes = self.debts().any(is_lost);
        if standing == Standing::Proven && !self.is_proven {
            if self.inherited.take().is_some() && !has_lost_bytes {
                let owed = |it: Side| streams[it].data_end().saturating_sub(streams[it].delivered);
                cx.stats.rescued_bytes += self.debts().map(owed).sum::<u64>();
            }
            self.is_proven = true;
            self.proof.before = self.proof.resumption();
            flow.move_to(cx, &self.proof.before);
        }
        let silent = Side::find(|side| self.proof.is_silent(side));
        // A proof may be old by the time the other host is heard, and a splice trusts both.
        let may_splice = silent.is_none() && (self.gap == Gap::Absence || gone.is_some());
        self.is_proven &= !may_splice || standing == Standing::Proven;
        match (self.is_proven, silent) {
            // Its bytes may well have arrived, and a reset would end a sound connection.
            (_, Some(_)) if flow.has_timed_out(cx.now) && flow.has_sent_blind() => {
                Action::End(End::Rerouted)
            }
            _ if flow.has_timed_out(cx.now) => give_up(cx, flow, End::TimedOut),
            (true, _) if has_lost_bytes => give_up(cx, flow, End::Lost),
            (true, _) if may_splice => {
                flow.move_to(cx, &self.proof.resumption());
                Action::Splice(gone)
            }
            (true, Some(side)) if !is_mute[side] => Action::Ask,
            (true, _) => Action::Repay,
            _ if standing == Standing::SourceOnly && !has_lost_bytes => Action::Repay,
            _ if self.fruitless_rounds >= FRUITLESS_ROUNDS => Action::End(End::Reused),
            _ if cx.now >= self.began + GIVE_UP => give_up(cx, flow, End::TimedOut),
            _ => Action::Ask,
        }
    }

    pub fn next_round(&self) -> Instant {
        self.next_round
    }

    /// Sends the keepalives that are due. The hosts are asked in turn, so that no answer is left
    /// on its way when the first has settled the matter.
    pub fn ask(&mut self, cx: &mut Context<'_>, flow: &mut Flow) {
        if cx.now < self.next_round {
            return;
        }
        let (first, pause) = self.order();
        for to in Side::BOTH {
            let is_due = match self.rounds {
                0 => to == first && self.proof.is_silent(to),
                1 => self.proof.is_silent(to),
                _ => true,
            };
            if is_due {
                self.send_keepalive(cx, flow, to);
            }
        }
        let is_waiting = self.rounds > 0 || (self.proof.is_silent(first) && flow.may_ask(first));
        let wait = self.proof.fast_repair() + (ROUND_INTERVAL << self.rounds.min(MOST_DOUBLINGS));
        self.next_round = cx.now + if is_waiting { wait } else { pause };
        self.rounds += 1;
        if self.has_answered.lan && self.has_answered.wan {
            (self.fruitless_rounds, self.has_answered) =
                (self.fruitless_rounds + 1, Sides::default());
        }
    }

    /// Sends owed bytes beside the hosts' own talk. The destination would refuse them with an ACK
    /// far behind the source's, so that is brought up to date. Their TSval never is.
    pub fn repay(&self, cx: &mut Context<'_>, flow: &mut Flow) {
        for to in self.creditors() {
            let latest = self.proof.current.keepalive(to);
            flow.repay(cx, to, self.proof.is_silent(to), |own| {
                (own.ack, own.window) = (latest.ack, latest.window);
                if let Some((option, latest)) = own.timestamp.as_mut().zip(latest.timestamp) {
                    option.echo = latest.echo;
                }
            });
        }
    }

    pub fn repayment_deadline(&self, flow: &Flow) -> Option<Instant> {
        earliest(self.creditors().map(|to| flow.legs[to].sender.deadline()))
    }

    /// The sources whose bytes may still need us.
    fn debts(&self) -> impl Iterator<Item = Side> {
        Side::those(|source| self.proof.is_owed(source))
    }

    /// The hosts that may be sent bytes. One that can be heard must show its own hole first.
    fn creditors(&self) -> impl Iterator<Item = Side> {
        Side::those(|to| {
            self.proof.is_owed(to.other()) && (self.is_proven || self.proof.is_silent(to))
        })
    }

    /// Nothing is owed any more. If one host has aborted, the other may not have been told. It gets
    /// a reset if it stands just where we left it.
    fn settle(&self, cx: &mut Context<'_>, flow: &mut Flow, gone: Option<Side>) -> End {
        let Some(gone) = gone else {
            return End::Rerouted;
        };
        let (before, other) = (&self.proof.before.streams[gone], gone.other());
        let is_told = self.proof.is_silent(other) || self.proof.is_gone(other);
        if !is_told
            && !before.is_closed()
            && self.proof.current.streams[gone].delivered == before.end
        {
            flow.move_to(cx, &self.proof.current);
            flow.send_reset(cx, other);
        }
        End::Reset
    }

    fn is_patient(&self) -> bool {
        self.gap == Gap::Absence && self.rounds < PATIENT_ROUNDS
    }

    /// Who is asked first, and the pause before the other. The destination's echo can prove all by
    /// itself. Without timestamps it must speak last, when the hole has had time to close.
    fn order(&self) -> (Side, Duration) {
        let source = self.debts().next().unwrap_or(Side::Lan);
        match self.proof.before.hosts[source].terms.tsval {
            Some(_) => (source.other(), Duration::ZERO),
            None => (source, self.proof.fast_repair()),
        }
    }

    fn on_answer(&mut self, now: Instant, from: Side) {
        self.has_answered[from] = true;
        if self.rounds == 1 && self.proof.is_silent(from) {
            self.next_round = self.next_round.min(now + self.order().1);
        }
    }

    /// It is the one that the host's peer would send, so it tells a new connection nothing false.
    fn send_keepalive(&self, cx: &mut Context<'_>, flow: &mut Flow, to: Side) {
        let mut keepalive = self.proof.current.keepalive(to);
        // A later TSval must not move the echo that we are asking for.
        let sent = self.proof.resumption().hosts[to.other()].terms.tsval;
        if let (Some(option), Some(value)) =
            (&mut keepalive.timestamp, self.proof.echo(to).or(sent))
        {
            option.value = value;
        }
        flow.ask(cx, to, keepalive);
        // Linux ignores a keepalive whose TSval is out of date, and other hosts one that has none.
        if self.rounds > 1 && self.proof.is_silent(to) && keepalive.timestamp.take().is_some() {
            flow.ask(cx, to, keepalive);
        }
    }
}

fn give_up(cx: &mut Context<'_>, flow: &mut Flow, end: End) -> Action {
    flow.reset_both(cx);
    Action::End(end)
}
