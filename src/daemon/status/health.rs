//! Is the gateway in the path, and well?

use super::counts::{Count, Counts};
use super::{Answer, Level, percent};
use crate::port::Phase;
use crate::relay::Bypass;

/// The same bounds as the alerts have.
const MOST_DROPPED: f64 = 0.001;
const FULL_BUFFERS: f64 = 0.9;
/// The share of handshakes that must fail before the route is suspected, and their least number.
const ONE_WAY: (f64, f64) = (0.9, 10.0);

/// What holds at this moment.
#[derive(Debug, Clone, Copy, Default)]
pub struct Vitals {
    /// `None` if a packet loop does not answer.
    pub phase: Option<Phase>,
    pub flows: u64,
    /// The share of `limits.memory` that is in use.
    pub memory: f64,
    pub lacks_state: bool,
    pub has_rejected_reload: bool,
}

/// `recent` are the counts of the last ten minutes.
pub fn judge(vitals: &Vitals, recent: &Counts) -> Answer {
    let answer = |level, headline: &str, details| Answer {
        level,
        headline: headline.into(),
        details,
    };
    let troubles = troubles(vitals, recent);
    let (unanswered, spliced) = (
        recent[Count::Bypassed(Bypass::NoHandshake)],
        recent[Count::Spliced],
    );
    match vitals.phase {
        None => answer(
            Level::Bad,
            "No: it is stuck",
            vec!["The packet loop does not answer. Traffic goes around it.".into()],
        ),
        Some(phase) if phase != Phase::Capturing => answer(
            Level::Bad,
            "No: it is not in the path",
            vec![format!("Its state: {phase}.")],
        ),
        _ if unanswered >= ONE_WAY.1.max(ONE_WAY.0 * (unanswered + spliced)) => {
            let detail = format!(
                "{unanswered} handshakes went unanswered, and {spliced} connections were spliced. \
                 Either the WAN is down, or the replies come back by another interface."
            );
            answer(
                Level::Warning,
                "It sees only one direction",
                [vec![detail], troubles].concat(),
            )
        }
        _ if !troubles.is_empty() => answer(Level::Warning, "In the path, but not well", troubles),
        _ if recent[Count::Frames] == 0.0 && vitals.flows == 0 => {
            let detail = "No TCP has reached it lately. If some should have, check that the interface faces the WAN.";
            answer(
                Level::Neutral,
                "Attached, and waiting for traffic",
                vec![detail.into()],
            )
        }
        _ => {
            let detail = format!(
                "Nothing has gone wrong in the last ten minutes. Connections spliced now: {}.",
                vitals.flows
            );
            answer(Level::Good, "Yes: in the path, and well", vec![detail])
        }
    }
}

fn troubles(vitals: &Vitals, recent: &Counts) -> Vec<String> {
    let dropped = recent[Count::DroppedFrames] / recent[Count::Frames].max(1.0);
    let at_limit = |limit: Bypass| {
        let text = format!(
            "New connections pass unaccelerated. Raise limits.{}.",
            limit.label()
        );
        (recent[Count::Bypassed(limit)] > 0.0, text)
    };
    let checks = [
        (
            recent[Count::Faults] > 0.0,
            "A bug in the gateway has ended a connection. Its log has the place.".into(),
        ),
        (
            vitals.has_rejected_reload,
            "It has refused its new settings, and would not start with them. Run longhaul check."
                .into(),
        ),
        (
            recent[Count::Lapses] > 0.0,
            "It has stalled, and traffic went around it. Give it more CPU.".into(),
        ),
        (
            dropped > MOST_DROPPED,
            format!(
                "{} of the frames are lost between it and the kernel. Give it more CPU.",
                percent(dropped.min(1.0))
            ),
        ),
        (
            vitals.memory > FULL_BUFFERS,
            "Its buffers are nearly full. Raise limits.memory.".into(),
        ),
        (
            vitals.lacks_state || recent[Count::StateShortages] > 0.0,
            "Its state directory is full or cannot be used. Its log says which.".into(),
        ),
        at_limit(Bypass::MaxFlows),
        at_limit(Bypass::MaxHandshakes),
        at_limit(Bypass::MaxLinks),
    ];
    checks
        .into_iter()
        .filter_map(|(holds, text)| holds.then_some(text))
        .collect()
}
