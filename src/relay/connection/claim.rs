//! A flow that holds bytes after a gap: a time in which its packets may have gone unseen.
//!
//! Its connection may have moved on, ended, or made way for another on the same ports. So the hosts
//! talk directly, and the flow sends only keepalives until it has a [`Proof`].

use smoltcp::time::{Duration, Instant};

use crate::relay::checkpoint::Checkpoint;
use crate::relay::flow::{Context, Flow};
use crate::relay::identity::{Fit, Proof, Standing};
use crate::relay::journal::GIVE_UP;
use crate::relay::stats::End;
use crate::tcp::{Offset, Segment, earliest};
use crate::wire::frame::{Side, Sides, Verdict};
use crate::wire::parse::Packet;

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
pub enum Ruling {
    Ask,
    Repay,
    /// It has been moved to where its hosts are. The one on this side no longer has the connection.
    Splice {
        gone: Option<Side>,
    },
    End(End),
}

#[derive(Debug)]
pub struct Claim {
    gap: Gap,
    proof: Proof,
    is_proven: bool,
    /// Where the bytes begin that an earlier process has left of each source, until the proof.
    inherited: Option<Sides<Offset>>,
    began: Instant,
    rounds: u32,
    fruitless_rounds: u32,
    next_round: Instant,
}

impl Claim {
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
            next_round: now,
        }
    }

    pub fn note_gone(&mut self, side: Side) {
        self.proof.note_gone(side);
    }

    pub fn on_gap(&mut self, now: Instant) {
        self.proof.start_over();
        (self.is_proven, self.began, self.next_round) = (false, now, now);
        (self.rounds, self.fruitless_rounds) = (0, 0);
    }

    /// The latest that is known of the connection for sure.
    pub fn checkpoint(&self) -> Checkpoint {
        if self.is_proven {
            self.proof.current
        } else {
            self.proof.before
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
            let is_expected = self.proof.expects_reset(from, segment);
            if is_expected && !flow.legs[from].sender.explains_reset() {
                self.on_answer(now, from);
                self.note_gone(from);
            }
            return Some(if is_expected {
                Verdict::Consumed
            } else {
                Verdict::Pass
            });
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
        let is_first = Side::BOTH.iter().all(|&it| self.proof.is_silent(it));
        if !is_first && Side::BOTH.into_iter().any(leaps) {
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
        Some(
            match is_for_us || (oversteps && self.is_patient() && !self.is_proven) {
                true => Verdict::Consumed,
                false => Verdict::Pass,
            },
        )
    }

    pub fn rule(&mut self, cx: &mut Context<'_>, flow: &mut Flow) -> Ruling {
        let gone = Side::BOTH
            .into_iter()
            .find(|&side| self.proof.is_gone(side));
        if self.debts(flow).next().is_none() {
            return Ruling::End(self.settle(cx, flow, gone));
        }
        let is_mute = Sides::from_fn(|side| !(self.is_patient() && flow.may_ask(side)));
        let (streams, mut standing) = (&self.proof.current.streams, Standing::Open);
        let is_lost = |source: Side| {
            self.inherited
                .is_some_and(|it| streams[source].delivered < it[source])
        };
        for source in self.debts(flow) {
            standing = standing.max(match self.proof.standing(cx.now, source) {
                Standing::SourceOnly if !is_mute[source.other()] => Standing::Open,
                standing => standing,
            });
        }
        let has_lost_bytes = self.debts(flow).any(is_lost);
        if standing == Standing::Proven && !self.is_proven {
            if self.inherited.take().is_some() && !has_lost_bytes {
                let owed = |it: Side| streams[it].data_end().saturating_sub(streams[it].delivered);
                cx.stats.rescued_bytes += self.debts(flow).map(owed).sum::<u64>();
            }
            self.is_proven = true;
            self.proof.before = self.proof.resumption();
            flow.move_to(cx, &self.proof.before);
        }
        let silent = Side::BOTH
            .into_iter()
            .find(|&side| self.proof.is_silent(side));
        match (self.is_proven, silent) {
            _ if flow.has_timed_out(cx.now) => give_up(cx, flow, End::TimedOut),
            (true, _) if has_lost_bytes => give_up(cx, flow, End::Lost),
            (true, None) if self.gap == Gap::Absence || gone.is_some() => {
                flow.move_to(cx, &self.proof.resumption());
                Ruling::Splice { gone }
            }
            (true, Some(side)) if !is_mute[side] => Ruling::Ask,
            (true, _) => Ruling::Repay,
            _ if standing == Standing::SourceOnly && !has_lost_bytes => Ruling::Repay,
            _ if self.fruitless_rounds >= FRUITLESS_ROUNDS => Ruling::End(End::Reused),
            _ if cx.now >= self.began + GIVE_UP => give_up(cx, flow, End::TimedOut),
            _ => Ruling::Ask,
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
        let first = self.first_asked(flow);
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
        let awaits_first = self.proof.is_silent(first) && flow.may_ask(first);
        self.next_round = cx.now
            + match self.rounds {
                0 if !awaits_first => self.pause_after_first(),
                rounds => self.proof.fast_repair() + (ROUND_INTERVAL << rounds.min(MOST_DOUBLINGS)),
            };
        self.rounds += 1;
        self.fruitless_rounds += u32::from(!Side::BOTH.iter().any(|&it| self.proof.is_silent(it)));
    }

    /// Sends owed bytes beside the hosts' own talk. The destination would refuse them with an ACK
    /// far behind the source's, so that is brought up to date. Their TSval never is.
    pub fn repay(&self, cx: &mut Context<'_>, flow: &mut Flow) {
        for to in self.creditors(flow) {
            let latest = self.proof.current.keepalive(to);
            flow.repay(cx, to, self.proof.is_silent(to), |own| Segment {
                ack: latest.ack,
                window: latest.window,
                timestamp: own
                    .timestamp
                    .zip(latest.timestamp)
                    .map(|(mut own, latest)| {
                        own.echo = latest.echo;
                        own
                    }),
                ..own
            });
        }
    }

    pub fn repayment_deadline(&self, flow: &Flow) -> Option<Instant> {
        earliest(
            self.creditors(flow)
                .map(|to| flow.legs[to].sender.deadline()),
        )
    }

    /// The sources whose bytes may still need us.
    fn debts(&self, flow: &Flow) -> impl Iterator<Item = Side> + use<> {
        let has_tries = |source: Side| !flow.legs[source.other()].sender.has_used_all_blind_tries();
        let is_owed = Sides::from_fn(|source| self.proof.is_owed(source) && has_tries(source));
        Side::BOTH
            .into_iter()
            .filter(move |&source| is_owed[source])
    }

    /// The hosts that may be sent bytes. One that can be heard must show its own hole first.
    fn creditors(&self, flow: &Flow) -> impl Iterator<Item = Side> + use<> {
        let may_send = Sides::from_fn(|to| self.is_proven || self.proof.is_silent(to));
        self.debts(flow)
            .map(Side::other)
            .filter(move |&to| may_send[to])
    }

    /// Nothing is owed any more. If one host has aborted, the other may not have been told. It gets
    /// a reset if it stands just where we left it.
    fn settle(&self, cx: &mut Context<'_>, flow: &mut Flow, gone: Option<Side>) -> End {
        let Some(gone) = gone else {
            return End::Rerouted;
        };
        let (before, now) = (
            &self.proof.before.streams[gone],
            &self.proof.current.streams[gone],
        );
        let is_told = self.proof.is_silent(gone.other()) || self.proof.is_gone(gone.other());
        if !is_told && !before.is_closed() && now.delivered == before.end {
            flow.move_to(cx, &self.proof.current);
            flow.send_reset(cx, gone.other());
        }
        End::Reset
    }

    fn is_patient(&self) -> bool {
        self.gap == Gap::Absence && self.rounds < PATIENT_ROUNDS
    }

    /// The destination's echo can prove all by itself. Without timestamps it must speak last.
    fn first_asked(&self, flow: &Flow) -> Side {
        let source = self.debts(flow).next().unwrap_or(Side::Lan);
        if self.has_timestamps() {
            source.other()
        } else {
            source
        }
    }

    fn pause_after_first(&self) -> Duration {
        if self.has_timestamps() {
            Duration::ZERO
        } else {
            self.proof.fast_repair()
        }
    }

    fn has_timestamps(&self) -> bool {
        self.proof.before.hosts.lan.terms.tsval.is_some()
    }

    fn on_answer(&mut self, now: Instant, from: Side) {
        if self.rounds == 1 && self.proof.is_silent(from) {
            self.next_round = self.next_round.min(now + self.pause_after_first());
        }
    }

    /// It is the one that the host's peer would send, so it tells a new connection nothing false.
    fn send_keepalive(&self, cx: &mut Context<'_>, flow: &mut Flow, to: Side) {
        let mut keepalive = self.proof.current.keepalive(to);
        // A later TSval must not move the echo that we are asking for.
        let sent = self.proof.resumption().hosts[to.other()].terms.tsval;
        if let Some((option, value)) = keepalive
            .timestamp
            .as_mut()
            .zip(self.proof.echo(to).or(sent))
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

fn give_up(cx: &mut Context<'_>, flow: &mut Flow, end: End) -> Ruling {
    flow.reset_both(cx);
    Ruling::End(end)
}
