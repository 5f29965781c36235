//! What the relay counts. Each reason's label is also its label in the metrics.

pub mod destinations;
pub mod histogram;
pub mod listing;
pub mod transfers;

use std::sync::Arc;

use derive_more::AddAssign;
use smart_default::SmartDefault;

use crate::label::labelled;
use crate::tcp::Counters as LegStats;
use crate::wire::{Sides, Unspliceable};
use histogram::Rounds;
use transfers::TransferTimes;

labelled! {
    /// Why a connection was never spliced.
    Bypass {
        /// Its destination's algorithm is `bypass`.
        Policy = "policy",
        /// Its RTT is below its destination's `min_rtt`.
        MinRtt = "min_rtt",
        /// It was chosen for its destination's control group.
        Control = "control",
        /// The gateway is stepping aside.
        Draining = "draining",
        MaxFlows = "max_flows",
        MaxHandshakes = "max_handshakes",
        MaxLinks = "max_links",
        /// The handshake was refused, went unanswered, or was answered along another path.
        NoHandshake = "no_handshake",
        /// TCP MD5 or TCP-AO.
        Signed = "signed",
        Multipath = "mptcp",
        FastOpen = "fast_open",
        AccurateEcn = "accurate_ecn",
        Urgent = "urgent",
        Fragment = "fragment",
        IpOptions = "ip_options",
        /// A TCP option that we do not know, or one that is malformed.
        UnknownOption = "unknown_option",
        TinyMss = "tiny_mss",
    }
}

labelled! {
    /// Why the relay let go of a spliced flow.
    End {
        Closed = "closed",
        /// One of its hosts reset it.
        Reset = "reset",
        /// A host stopped answering while bytes were owed to it; both were reset.
        TimedOut = "timed_out",
        /// It still owed bytes when the time to step aside ran out; both hosts were reset.
        Deadline = "deadline",
        /// A new connection took its addresses and ports.
        Reused = "reused",
        /// It stepped aside because the gateway was stopping.
        Shutdown = "shutdown",
        /// It stepped aside because new settings bypass it.
        Policy = "policy",
        /// It stepped aside, being idle, to make room for a new flow.
        Evicted = "evicted",
        /// It stepped aside because no buffer could be had.
        Memory = "memory",
        /// It stepped aside because some of its packets went around the gateway.
        Rerouted = "rerouted",
        /// It stepped aside for urgent data.
        Urgent = "urgent",
        /// It stepped aside for a fragmented segment.
        Fragment = "fragment",
        /// It stepped aside for IP options or extension headers.
        IpOptions = "ip_options",
        /// It stepped aside for a TCP option that cannot be relayed.
        UnknownOption = "unknown_option",
        /// An earlier process owed bytes that its state no longer has; both hosts were reset.
        Lost = "lost",
        /// The relay failed while handling it.
        Fault = "fault",
    }
}

labelled! {
    /// Why a segment of a spliced flow was thrown away.
    Discard {
        Checksum = "checksum",
        /// It failed the checks of RFC 9293, 5961 or 7323.
        Unacceptable = "unacceptable",
        Memory = "memory",
    }
}

impl From<Unspliceable> for Bypass {
    fn from(cause: Unspliceable) -> Self {
        match cause {
            Unspliceable::Signed => Self::Signed,
            Unspliceable::Multipath => Self::Multipath,
            Unspliceable::FastOpen => Self::FastOpen,
            Unspliceable::AccurateEcn => Self::AccurateEcn,
            Unspliceable::Urgent => Self::Urgent,
            Unspliceable::Fragment => Self::Fragment,
            Unspliceable::IpOptions => Self::IpOptions,
            Unspliceable::UnknownOption => Self::UnknownOption,
        }
    }
}

impl From<Unspliceable> for End {
    fn from(cause: Unspliceable) -> Self {
        match cause {
            Unspliceable::Urgent => Self::Urgent,
            Unspliceable::Fragment => Self::Fragment,
            Unspliceable::IpOptions => Self::IpOptions,
            _ => Self::UnknownOption,
        }
    }
}

/// A count for each of the `N` reasons of one kind, in the order of their list.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ReasonCounts<R, const N: usize>([(R, u64); N]);

impl<R: Copy + PartialEq, const N: usize> ReasonCounts<R, N> {
    fn new(reasons: [R; N]) -> Self {
        Self(reasons.map(|reason| (reason, 0)))
    }

    pub fn count(&mut self, reason: R) {
        let found = self.0.iter_mut().filter(|it| it.0 == reason);
        found.for_each(|it| it.1 += 1);
    }

    pub fn get(&self, reason: R) -> u64 {
        self.iter().find(|it| it.0 == reason).map_or(0, |it| it.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = (R, u64)> {
        self.0.iter().copied()
    }
}

impl<R, const N: usize> std::ops::AddAssign for ReasonCounts<R, N> {
    fn add_assign(&mut self, more: Self) {
        for (own, more) in self.0.iter_mut().zip(more.0) {
            own.1 += more.1;
        }
    }
}

/// The relay's totals since it began, and its present size.
#[derive(Debug, Clone, SmartDefault, AddAssign)]
pub struct Stats {
    #[add_assign(skip)]
    pub destinations: Vec<DestinationStats>,
    #[default(ReasonCounts::new(Bypass::ALL))]
    pub bypassed: ReasonCounts<Bypass, { Bypass::ALL.len() }>,
    #[default(ReasonCounts::new(Discard::ALL))]
    pub discarded: ReasonCounts<Discard, { Discard::ALL.len() }>,
    /// TCP payload that passed without being spliced, by the side that it went to.
    pub unspliced_bytes: Sides<u64>,
    pub pending_handshakes: u64,
    pub buffer_bytes: u64,
    /// Connections that were spliced in mid-stream.
    pub taken_up: u64,
    /// Bytes that an earlier process had acknowledged, and that their destination still lacked.
    pub rescued_bytes: u64,
    /// Connections that pass unspliced, and whose terms are kept.
    pub dormant: u64,
    pub journal_bytes: u64,
    /// Times that the journal's medium had no room.
    pub journal_shortages: u64,
    /// It was to have a journal, and has none. That holds for all relays or for none.
    #[add_assign(skip)]
    pub lacks_journal: bool,
}

/// Totals for the flows of one rule.
#[derive(Debug, Clone, SmartDefault, AddAssign)]
pub struct DestinationStats {
    #[add_assign(skip)]
    pub destination: Arc<str>,
    #[add_assign(skip)]
    pub algorithm: &'static str,
    /// Each connection counts once, when it is spliced.
    pub flows: u64,
    pub active: u64,
    /// Flows for which the rule wants ECN on the WAN leg, and the handshake did not agree on it.
    pub ecn_refused: u64,
    #[default(ReasonCounts::new(End::ALL))]
    pub ended: ReasonCounts<End, { End::ALL.len() }>,
    pub legs: Sides<LegStats>,
    pub rounds: Rounds,
    /// Payload from the WAN that later data has overtaken, so that it was most likely lost.
    pub missing_bytes: u64,
    /// By the side that the data comes from. Empty unless the rule has a control group.
    pub transfers: Sides<TransferTimes>,
}
