//! One call of the relay: finds the connection that has work, and keeps the table in step with it.

use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

use smoltcp::wire::IpAddress;

use super::connection::Connection;
use super::flow::{Context, Flow, Input};
use super::table::{Id, Kind, Table};
use super::{Discard, End, Limits, Policy, Side, Verdict};
use crate::path::HostCache;
use crate::units::Duration;

/// The relay's parts, borrowed apart so that a connection can have its [`Context`].
pub struct Turn<'a> {
    pub cx: Context<'a>,
    pub table: &'a mut Table,
    pub policy: &'a Policy,
    pub limits: &'a Limits,
    pub host_cache: &'a HostCache,
    pub unwanted: &'a mut BTreeSet<Id>,
    pub shortest_rtt: &'a mut Option<Duration>,
    pub is_draining: bool,
}

impl Turn<'_> {
    pub fn on_packet(&mut self, input: &Input<'_>, checksum_trusted: bool) -> Verdict {
        let (packet, flags) = (&input.packet, input.packet.segment.flags);
        let known = self.table.find(&packet.key);
        let flow = known.and_then(|id| self.table.get(id).state.flow());
        let rtt = flow.map_or(Duration::ZERO, |it| it.legs.wan.sender.min_rtt());
        *self.shortest_rtt = Some(self.shortest_rtt.map_or(rtt, |shortest| shortest.min(rtt)));
        let is_syn = flags.syn && !flags.ack && !flags.rst;
        if known.is_none() && !is_syn {
            return Verdict::Pass;
        }
        if !checksum_trusted && !packet.checksum_holds() {
            self.cx.stats.discarded.count(Discard::Checksum);
            return Verdict::consumed_if(flow.is_some());
        }
        // The answer to a stale SYN would replace a flow that lives, and may owe bytes by then.
        let opens = is_syn && !flow.is_some_and(|it| it.began_with(packet));
        let id = known.unwrap_or_else(|| self.table.insert(packet.key));
        if !is_syn && let Some(verdict) = self.follow_handshake(id, packet) {
            return verdict;
        }
        match self.run(id, |it, cx| it.on_packet(cx, input)) {
            Some(Verdict::Pass) if opens => return self.begin_handshake(id, packet),
            Some(Verdict::Pass) => self.take_up(id),
            Some(Verdict::Consumed) | None => return Verdict::Consumed,
        }
        Verdict::Pass
    }

    /// A segment has come from `host`, so the flows that wait for it need not wait for their timers.
    pub fn end_outages(&mut self, side: Side, host: IpAddress) {
        let now = self.cx.now;
        while let Some(id) = self.table.take_waiting(host) {
            self.run_flow(id, |flow| flow.legs[side].sender.on_path_back(now));
        }
    }

    pub fn service_all(&mut self) {
        self.table.fire(self.cx.now);
        while let Some(id) = self.table.next_ready() {
            let departure = match self.is_draining {
                true => Some(End::Shutdown),
                false => self.unwanted.contains(&id).then_some(End::Policy),
            };
            self.act(id, |it, cx| it.service(cx, departure));
            self.table.put_back(id);
        }
    }

    pub fn run_all(&mut self, action: impl Fn(&mut Connection, &mut Context<'_>)) {
        for id in self.table.ids() {
            self.run(id, &action);
        }
    }

    pub fn run_flow(&mut self, id: Id, action: impl FnOnce(&mut Flow)) {
        self.run(id, |it, _| it.state.flow_mut().map(action));
    }

    /// Runs `action` on a connection, and has it serviced in the next poll. Its `id` holds until then.
    pub fn run<T>(
        &mut self,
        id: Id,
        action: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Option<T> {
        self.table.wake(id);
        self.act(id, action)
    }

    /// A panic ends this connection's flow alone.
    fn act<T>(
        &mut self,
        id: Id,
        action: impl FnOnce(&mut Connection, &mut Context<'_>) -> T,
    ) -> Option<T> {
        let most_dormant = self.table.count(Kind::Dormant).max(self.limits.max_flows);
        self.cx.memory.set_flows(self.table.count(Kind::Flow));
        let connection = self.table.get(id);
        let result = catch_unwind(AssertUnwindSafe(|| action(connection, &mut self.cx))).ok();
        if result.is_none() {
            connection.on_fault(&mut self.cx);
        }
        match connection.state.flow_mut() {
            Some(flow) => flow.report(self.cx.destinations),
            None => drop(self.unwanted.remove(&id)),
        }
        self.table.recount(id);
        if self.table.count(Kind::Dormant) > most_dormant {
            let needless = self.table.find_needless_dormant().unwrap_or(id);
            self.run(needless, Connection::forget);
        }
        result
    }
}
