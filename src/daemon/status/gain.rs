//! Is it helping?

use super::counts::{Count, Counts};
use super::{Answer, Evidence, Level, Part, percent, transfers};
use crate::port::Protocol;
use crate::relay::{Bypass, Comparison, Side};
use crate::units::Fraction;

/// A ratio within this factor of one is no difference. The alert has the same bound.
const NOTABLE: f64 = 1.2;
/// With this many transfers in each group, chance no longer explains such a ratio.
pub const ENOUGH_TRANSFERS: u64 = 30;

impl Evidence<'_> {
    pub fn has_control_group(&self) -> bool {
        self.settings
            .rules()
            .any(|it| it.algorithm.is_some() && it.control > Fraction::ZERO)
    }

    pub fn is_sure(&self, source: Side) -> bool {
        let Comparison {
            accelerated,
            control,
            ..
        } = self.comparisons[source];
        accelerated.min(control) >= ENOUGH_TRANSFERS
    }

    /// How many times as long the transfers from `source` take, if they are surely slower.
    pub fn slowdown(&self, source: Side) -> Option<f64> {
        let ratio = 1.0 / self.comparisons[source].speed_up()?;
        (self.is_sure(source) && ratio > NOTABLE).then_some(ratio)
    }
}

pub fn judge(evidence: &Evidence<'_>) -> Answer {
    let speed_up = |source| evidence.comparisons[source].speed_up();
    let slower = Side::BOTH
        .into_iter()
        .find_map(|it| Some((it, evidence.slowdown(it)?)));
    let ratios = || {
        Side::BOTH
            .into_iter()
            .filter_map(|it| Some((it, speed_up(it)?)))
    };
    let best = ratios().max_by(|one, other| one.1.total_cmp(&other.1));
    let (level, headline) = match (slower, best) {
        (Some((source, ratio)), _) => (
            Level::Bad,
            format!("No: {} take {ratio:.1} times as long", transfers(source)),
        ),
        (_, Some((source, ratio))) if ratio > NOTABLE => {
            let answer = if evidence.is_sure(source) {
                "Yes"
            } else {
                "So far, yes"
            };
            (
                Level::Good,
                format!(
                    "{answer}: {} are {ratio:.1} times as fast",
                    transfers(source)
                ),
            )
        }
        _ if Side::any(|it| evidence.is_sure(it)) => {
            (Level::Neutral, "It makes no difference to speed".into())
        }
        _ if evidence.has_control_group() => (Level::Neutral, "Too early to tell".into()),
        _ => (Level::Neutral, "Unknown, without a control group".into()),
    };
    let (accelerated, all) = (
        evidence.recent.both(Count::Accelerated),
        evidence.recent.all_bytes(),
    );
    let share = (all > 0.0).then(|| {
        format!(
            "It has carried {} of the recent traffic itself.",
            percent(accelerated / all)
        )
    });
    Answer {
        level,
        headline,
        details: share.into_iter().collect(),
    }
}

/// The bytes by what has become of them.
pub fn bytes(counts: &Counts) -> Vec<Part> {
    let uncaptured = |protocol| counts.both(|source| Count::Uncaptured(source, protocol));
    let parts = [
        (
            "accelerated",
            "Accelerated TCP",
            counts.both(Count::Accelerated),
        ),
        (
            "unspliced",
            "TCP that was not spliced",
            counts.both(Count::Unspliced),
        ),
        (
            "bypassed",
            "TCP that is bypassed by its address",
            uncaptured(Protocol::Tcp),
        ),
        (
            "udp",
            "UDP, such as QUIC, calls and VPNs",
            uncaptured(Protocol::Udp),
        ),
        ("other", "Other protocols", uncaptured(Protocol::Other)),
    ];
    parts.map(Part::from).into()
}

/// The connections that were not spliced, by the reason.
pub fn connections(counts: &Counts) -> Vec<Part> {
    let part =
        |&why: &Bypass| Part::from((why.label(), explain(why), counts[Count::Bypassed(why)]));
    let mut parts = Vec::from_iter(Bypass::ALL.iter().map(part).filter(|it| it.count > 0));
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

impl From<(&str, &str, f64)> for Part {
    fn from((id, label, count): (&str, &str, f64)) -> Self {
        Self {
            id: id.into(),
            label: label.into(),
            count: count as u64,
        }
    }
}
