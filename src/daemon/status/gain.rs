//! Is it helping?

use super::counts::{Count, Counts};
use super::{Answer, Evidence, Level, Part, percent, transfers};
use crate::port::Protocol;
use crate::relay::Bypass;
use crate::units::Fraction;
use crate::wire::Side;

/// A ratio within this factor of one is no difference. The alert has the same bound.
const NOTABLE: f64 = 1.2;
/// With this many transfers in each group, chance no longer explains such a ratio.
pub const ENOUGH_TRANSFERS: u64 = 30;

impl Evidence<'_> {
    pub fn has_control_group(&self) -> bool {
        let mut accelerating = self.settings.rules().filter(|it| it.algorithm.is_some());
        accelerating.any(|it| it.control > Fraction::ZERO)
    }

    pub fn is_sure(&self, source: Side) -> bool {
        let transfers = self.comparisons[source];
        transfers.accelerated.min(transfers.control) >= ENOUGH_TRANSFERS
    }

    /// How many times as long the transfers from `source` take, if they are surely slower.
    pub fn slowdown(&self, source: Side) -> Option<f64> {
        let ratio = 1.0 / self.comparisons[source].speed_up()?;
        (self.is_sure(source) && ratio > NOTABLE).then_some(ratio)
    }
}

pub fn judge(evidence: &Evidence<'_>) -> Answer {
    let slowdowns = Side::BOTH.map(|it| Some((it, evidence.slowdown(it)?)));
    let speed_ups = Side::BOTH.map(|it| Some((it, evidence.comparisons[it].speed_up()?)));
    let known = speed_ups.iter().flatten();
    let best = known.max_by(|a, b| a.1.total_cmp(&b.1));
    let (level, headline) = match (slowdowns.iter().flatten().next(), best) {
        (Some(&(source, ratio)), _) => {
            let headline = format!("No: {} take {ratio:.1} times as long", transfers(source));
            (Level::Bad, headline)
        }
        (_, Some(&(source, ratio))) if ratio > NOTABLE => {
            let (kind, is_sure) = (transfers(source), evidence.is_sure(source));
            let answer = if is_sure { "Yes" } else { "So far, yes" };
            let headline = format!("{answer}: {kind} are {ratio:.1} times as fast");
            (Level::Good, headline)
        }
        _ if Side::any(|it| evidence.is_sure(it)) => {
            (Level::Neutral, "It makes no difference to speed".into())
        }
        _ if evidence.has_control_group() => (Level::Neutral, "Too early to tell".into()),
        _ => (Level::Neutral, "Unknown, without a control group".into()),
    };
    let all = evidence.recent.all_bytes();
    let share = percent(evidence.recent.both(Count::Accelerated) / all);
    let detail = format!("It has carried {share} of the recent traffic itself.");
    Answer::new(level, &headline, (all > 0.0).then_some(detail))
}

/// The bytes by what has become of them.
pub fn bytes(counts: &Counts) -> Vec<Part> {
    let [tcp, udp, other] = Protocol::ALL.map(|it| counts.both(|from| Count::Uncaptured(from, it)));
    let [accelerated, unspliced] = [Count::Accelerated, Count::Unspliced].map(|it| counts.both(it));
    vec![
        part("accelerated", "Accelerated TCP", accelerated),
        part("unspliced", "TCP that was not spliced", unspliced),
        part("bypassed", "TCP that is bypassed by its address", tcp),
        part("udp", "UDP, such as QUIC, calls and VPNs", udp),
        part("other", "Other protocols", other),
    ]
}

/// The connections that were not spliced, by the reason.
pub fn connections(counts: &Counts) -> Vec<Part> {
    let parts =
        Bypass::ALL.map(|why| part(why.label(), explain(why), counts[Count::Bypassed(why)]));
    let mut parts = Vec::from_iter(parts.into_iter().filter(|it| it.count > 0));
    parts.sort_by_key(|it| std::cmp::Reverse(it.count));
    parts
}

fn explain(why: Bypass) -> &'static str {
    match why {
        Bypass::Policy => "Their rule says bypass",
        Bypass::MinRtt => "The far host is nearer than min_rtt",
        Bypass::Control => "They are the control group",
        Bypass::Draining => "The gateway was stepping aside",
        Bypass::MaxFlows => "limits.max_flows was reached",
        Bypass::MaxHandshakes => "limits.max_handshakes was reached",
        Bypass::MaxLinks => "limits.max_links was reached",
        Bypass::NoHandshake => "They were refused or not answered",
        Bypass::Signed => "They are signed, with TCP MD5 or TCP-AO",
        Bypass::Multipath => "They use Multipath TCP",
        Bypass::FastOpen => "They use TCP Fast Open",
        Bypass::AccurateEcn => "They use Accurate ECN",
        Bypass::Urgent => "They have urgent data",
        Bypass::Fragment => "They are fragmented",
        Bypass::IpOptions => "They have IP options",
        Bypass::UnknownOption => "They have an unknown TCP option",
        Bypass::TinyMss => "Their segments are too small",
    }
}

fn part(id: &str, label: &str, count: f64) -> Part {
    let (id, label, count) = (id.into(), label.into(), count as u64);
    Part { id, label, count }
}
