//! Whether a gateway would help on each path, in words.

use crate::observe::{Gain, Limit, Observation, PathReport, Verdict};
use crate::units::{Duration, Rate, seconds};

/// Only so many of the busiest paths are simulated, since each can take seconds.
const MOST_FORECASTS: usize = 20;
/// A smaller gain is within the forecast's own error.
const WORTHWHILE: f64 = 1.25;
/// `manage_downloads` leaves a queue of up to about this length.
const MANAGED_QUEUE: Duration = Duration::from_millis(25);

pub struct Finding<'a> {
    pub path: &'a PathReport,
    pub gain: Option<Gain>,
    /// Its uploads have no room to be faster.
    is_link_full: bool,
}

pub fn assess(observation: &Observation, link_rate: Option<Rate>) -> Vec<Finding<'_>> {
    let mut forecasts = 0..MOST_FORECASTS;
    let bytes: u64 = observation.paths.iter().map(|it| it.outbound.bytes()).sum();
    // A short capture is mostly its first burst.
    let time = observation.duration.max(Duration::from_secs(1));
    let whole_site = Rate::of(bytes as f64, time);
    let finding = |path| {
        let is_open = PathReport::verdict(path) == Verdict::Limited(Limit::Network);
        let gain = (is_open && forecasts.next().is_some()).then(|| forecast(path, link_rate));
        let gain = gain.flatten();
        let busy = path.outbound.transfers.rate().unwrap_or_default() * path.concurrency();
        let is_link_full = match (gain.and_then(|it| it.most), link_rate) {
            (Some(most), _) => most < WORTHWHILE,
            (_, Some(rate)) => busy.max(whole_site) * WORTHWHILE > rate,
            _ => gain.is_none_or(|it| it.least < WORTHWHILE) && path.is_filled_by(&path.outbound),
        };
        Finding {
            path,
            gain,
            is_link_full,
        }
    };
    observation.paths.iter().map(finding).collect()
}

/// Whether more TCP data comes in than goes out, over all paths.
pub fn mostly_downloads(findings: &[Finding<'_>]) -> bool {
    let sum = |bytes: fn(&PathReport) -> u64| findings.iter().map(|it| bytes(it.path)).sum::<u64>();
    let is_inbound = |it: &Finding<'_>| it.path.verdict() == Verdict::Inbound;
    findings.iter().any(is_inbound)
        && sum(|it| it.inbound.tcp_bytes) > sum(|it| it.outbound.tcp_bytes)
}

#[cfg(feature = "lab")]
use crate::lab::forecast::gain as forecast;

/// A build without the simulator has no figure to give.
#[cfg(not(feature = "lab"))]
fn forecast(_: &PathReport, _: Option<Rate>) -> Option<Gain> {
    None
}

impl Finding<'_> {
    /// The network holds its uploads back, and nothing shows that the link is full already.
    pub fn may_gain(&self) -> bool {
        self.path.verdict() == Verdict::Limited(Limit::Network) && !self.is_link_full
    }

    pub fn label(&self) -> &'static str {
        match self.path.verdict() {
            Verdict::Udp => "udp",
            Verdict::Inbound => "inbound",
            Verdict::Proxied => "proxied",
            Verdict::TooLittle => "too_little",
            Verdict::Limited(Limit::Network) if self.may_gain() => "may_gain",
            Verdict::Limited(Limit::Network) => "link_full",
            Verdict::Limited(limit) => limit.label(),
        }
    }

    pub fn sentence(&self) -> String {
        let reason = match self.path.verdict() {
            Verdict::Udp => "the traffic is mostly UDP, which it does not touch",
            Verdict::Inbound => {
                return format!("Most bytes come in. {} {}", self.delay(), self.hub());
            }
            Verdict::Proxied => {
                return "A proxy nearby acknowledges early, so this capture does not show the path.".into();
            }
            Verdict::Limited(Limit::Application) => "the applications send no more than this",
            Verdict::Limited(Limit::Receiver) => "the far host's receive window is the limit",
            Verdict::Limited(Limit::Network) if !self.may_gain() => {
                "uploads are as fast as the link allows already"
            }
            Verdict::Limited(Limit::Network) => return self.promise(),
            Verdict::TooLittle if self.path.min_rtt().is_none() => {
                return "The capture shows no round trip to judge by.".into();
            }
            Verdict::TooLittle => return "Too little went out to judge.".into(),
        };
        format!("Longhaul would not help: {reason}.")
    }

    /// What `manage_downloads` would change.
    fn delay(&self) -> String {
        match self.path.queue() {
            Some(queue) if queue > MANAGED_QUEUE => format!(
                "They wait {:.0} ms in a queue, which manage_downloads would cut to {} ms or less.",
                seconds(queue) * 1e3,
                MANAGED_QUEUE.total_millis()
            ),
            _ => "They show no long queue here, so manage_downloads would only keep it that way."
                .into(),
        }
    }

    /// What a gateway at the far end would change.
    fn hub(&self) -> &'static str {
        match self.path.inbound.limits.longest() {
            _ if self.path.is_filled_by(&self.path.inbound) => {
                "They fill the link already, so a hub would not speed them up."
            }
            Some(Limit::Network) => {
                "The network holds them back, so a hub at the far end may speed them up."
            }
            Some(Limit::Receiver) => {
                "The LAN host's receive window holds them back, which window_scale and a hub would lift."
            }
            Some(Limit::Application) => {
                "The servers send no more than this, so a hub would not speed them up."
            }
            None => "Only a hub at the far end could speed them up.",
        }
    }

    fn promise(&self) -> String {
        let start = "The network holds uploads back.";
        match self.gain.map(|it| (it.least, it.most)) {
            Some((least, Some(most))) => format!(
                "{start} Through Longhaul they would be {least:.1} to {most:.1} times as fast."
            ),
            Some((least, None)) if least < WORTHWHILE => format!(
                "{start} Longhaul would help only if the link is faster than they are; --link-rate tells."
            ),
            Some((least, None)) => format!(
                "{start} Through Longhaul they would be at least {least:.1} times as fast; --link-rate gives the most."
            ),
            None => format!("{start} Longhaul may help, but this path was not simulated."),
        }
    }
}
