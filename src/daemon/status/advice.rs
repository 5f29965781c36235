//! What should the operator change?

use super::counts::Count;
use super::gain::ENOUGH_TRANSFERS;
use super::{Advice, Evidence, percent, transfers};
use crate::port::Protocol;
use crate::tcp::Limit;
use crate::wire::Side;

/// Less traffic than this, in bytes, says nothing about a site.
const LEAST_BYTES: f64 = 1e6;
/// In bytes. A shorter upload spends much of its time with all its data in flight, whatever its source.
const LONG_UPLOAD: f64 = 10e6;
/// A share of the bytes or of the time above which there is one main kind or cause.
const MOST: f64 = 2.0 / 3.0;
/// Beyond this loss or this RTT in seconds, a server's own TCP leaves much of a link unused.
const HARD_PATH: (f64, f64) = (0.003, 0.3);

/// The most pressing comes first.
pub fn give(evidence: &Evidence<'_>) -> Vec<Advice> {
    let all = [
        slower(evidence, Side::Wan),
        slower(evidence, Side::Lan),
        left_alone(evidence),
        held_uploads(evidence),
        mostly_downloads(evidence),
        control_group(evidence),
    ];
    all.into_iter().flatten().collect()
}

fn slower(evidence: &Evidence<'_>, source: Side) -> Option<Advice> {
    let (ratio, kind) = (evidence.slowdown(source)?, transfers(source));
    let remedy = match source {
        Side::Lan => {
            "Give that destination algorithm = \"auto\", or \"bypass\" if it has that already."
        }
        Side::Wan => {
            "Check max_download_rate, background and lan_algorithm for that destination, or give it algorithm = \"bypass\"."
        }
    };
    let finding =
        format!("Accelerated {kind} take {ratio:.1} times as long as the control group's.");
    let remedy = format!("Find the destination with the low speed-up. {remedy}");
    advice(&format!("slower_{kind}"), finding, &remedy)
}

fn left_alone(evidence: &Evidence<'_>) -> Option<Advice> {
    let recent = evidence.recent;
    let main_share = |protocol| {
        let share = recent.both(|it| Count::Uncaptured(it, protocol)) / recent.all_bytes();
        (recent.all_bytes() >= LEAST_BYTES && share > MOST).then(|| percent(share))
    };
    if let Some(share) = main_share(Protocol::Udp) {
        let remedy = "If it is a VPN that ends on this router, attach the gateway to the VPN's interface. \
                      If it is QUIC, rejecting UDP port 443 makes browsers use TCP.";
        let finding = format!("{share} of the traffic is UDP, which the gateway does not touch.");
        return advice("mostly_udp", finding, remedy);
    }
    let finding = main_share(Protocol::Tcp)? + " of the traffic is TCP that the settings bypass.";
    let remedy =
        "If that is not meant, give its destination an algorithm, or turn capture_marked on.";
    advice("mostly_bypassed", finding, remedy)
}

fn held_uploads(evidence: &Evidence<'_>) -> Option<Advice> {
    let recent = evidence.recent;
    let sent = recent[Count::Accelerated(Side::Lan)];
    let (limit, share) = recent.main_limit()?;
    (share > MOST && sent >= LEAST_BYTES).then_some(())?;
    let time = format!("{} of the time", percent(share));
    match limit {
        Limit::Receiver => advice(
            "far_window",
            format!("The far host's window is the limit: uploads wait for it {time}."),
            "Raise its receive buffer (net.ipv4.tcp_rmem on Linux), or put a gateway with window_scale = true \
             beside it. If its application reads slowly, neither helps.",
        ),
        Limit::RateCap => advice(
            "rate_cap",
            format!("max_rate holds uploads back {time}."),
            "If the link can carry more, raise it or leave it out. The gateway needs no rate.",
        ),
        Limit::Sender if sent >= LONG_UPLOAD * recent[Count::Spliced] => advice(
            "little_to_send",
            format!("Uploads wait for their own applications {time}."),
            "No setting makes them faster. Look at the sending host: its disk, its CPU or a limit of its own.",
        ),
        Limit::Sender | Limit::Window | Limit::SharedLink => None,
    }
}

fn mostly_downloads(evidence: &Evidence<'_>) -> Option<Advice> {
    let recent = evidence.recent;
    let incoming = recent.tcp_bytes(Side::Wan);
    let share = incoming / (incoming + recent.tcp_bytes(Side::Lan));
    (incoming >= LEAST_BYTES && share > MOST).then_some(())?;
    if !evidence.settings.rules().any(|it| it.manage_downloads) {
        let share = percent(share);
        return advice(
            "manage_downloads",
            format!("Most bytes come in ({share}), and the gateway does nothing for them."),
            "Set link = \"uplink\" and manage_downloads = true to keep their queue short. \
             To speed them up, add a hub: a second gateway at the far end.",
        );
    }
    let (loss, rtt) = (recent.loss(Side::Wan)?, recent.rtt_seconds(Side::Wan)?);
    (loss > HARD_PATH.0 || rtt > HARD_PATH.1).then_some(())?;
    let (millis, loss) = (rtt * 1e3, percent(loss));
    advice(
        "add_hub",
        format!("Most bytes come in, over a path of {millis:.0} ms that loses {loss}."),
        "Only their sender can speed them up. If they do not come through a hub yet, add one: a second gateway at the far end.",
    )
}

fn control_group(evidence: &Evidence<'_>) -> Option<Advice> {
    if !evidence.has_control_group() {
        return advice(
            "no_control_group",
            "There is no control group, so the gain cannot be measured.".into(),
            "Set control = \"5%\" in [default], and reload. That share of the connections is left alone, for comparison.",
        );
    }
    let bytes = |source: &Side| evidence.recent.tcp_bytes(*source) as u64;
    let busier = std::cmp::max_by_key(Side::Wan, Side::Lan, bytes);
    let kind = transfers(busier);
    (!evidence.is_sure(busier)).then_some(())?;
    let remedy = format!(
        "Each group needs {ENOUGH_TRANSFERS} {kind} of similar sizes. Wait, or raise control for a while."
    );
    let finding = "The control group is too small to tell.".into();
    advice("small_control_group", finding, &remedy)
}

fn advice(id: &str, finding: String, remedy: &str) -> Option<Advice> {
    Some(Advice {
        id: id.into(),
        finding,
        remedy: remedy.into(),
    })
}
