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
    let mut details = troubles(vitals, recent);
    let unanswered = recent[Count::Bypassed(Bypass::NoHandshake)];
    let (spliced, flows) = (recent[Count::Spliced], vitals.flows);
    match vitals.phase {
        None => {
            let detail = "The packet loop does not answer. Traffic goes around it.";
            Answer::new(Level::Bad, "No: it is stuck", [detail.into()])
        }
        Some(phase) if phase != Phase::Capturing => {
            let detail = format!("Its state: {phase}.");
            Answer::new(Level::Bad, "No: it is not in the path", [detail])
        }
        _ if unanswered >= ONE_WAY.1.max(ONE_WAY.0 * (unanswered + spliced)) => {
            let detail = format!(
                "{unanswered} handshakes went unanswered, and {spliced} connections were spliced. \
                 Either the WAN is down, or the replies come back by another interface."
            );
            details.insert(0, detail);
            Answer::new(Level::Warning, "It sees only one direction", details)
        }
        _ if !details.is_empty() => {
            Answer::new(Level::Warning, "In the path, but not well", details)
        }
        _ if recent[Count::Frames] == 0.0 && flows == 0 => {
            let detail = "No TCP has reached it lately. If some should have, check that the interface faces the WAN.";
            let headline = "Attached, and waiting for traffic";
            Answer::new(Level::Neutral, headline, [detail.into()])
        }
        _ => {
            let detail = format!(
                "Nothing has gone wrong in the last ten minutes. Connections spliced now: {flows}."
            );
            Answer::new(Level::Good, "Yes: in the path, and well", [detail])
        }
    }
}

fn troubles(vitals: &Vitals, recent: &Counts) -> Vec<String> {
    let (mut found, has) = (Vec::<String>::new(), |count| recent[count] > 0.0);
    let mut note = |holds: bool, text: &str| found.extend(holds.then(|| text.into()));
    let text = "A bug in the gateway has ended a connection. Its log has the place.";
    note(has(Count::Faults), text);
    let text =
        "It has refused its new settings, and would not start with them. Run longhaul check.";
    note(vitals.has_rejected_reload, text);
    let text = "It has stalled, and traffic went around it. Give it more CPU.";
    note(has(Count::Lapses), text);
    let dropped = recent[Count::DroppedFrames] / recent[Count::Frames].max(1.0);
    let text = " of the frames are lost between it and the kernel. Give it more CPU.";
    note(dropped > MOST_DROPPED, &(percent(dropped.min(1.0)) + text));
    let text = "Its buffers are nearly full. Raise limits.memory.";
    note(vitals.memory > FULL_BUFFERS, text);
    let text = "Its state directory is full or cannot be used. Its log says which.";
    note(vitals.lacks_state || has(Count::StateShortages), text);
    for limit in [Bypass::MaxFlows, Bypass::MaxHandshakes, Bypass::MaxLinks] {
        let text = format!("New connections pass unaccelerated. Raise limits.{limit}.");
        note(has(Count::Bypassed(limit)), &text);
    }
    found
}
