//! Whether a gateway would help on each path, in words.

use crate::observe::{Gain, Limit, PathReport, Verdict};
use crate::units::Rate;

/// Only so many of the busiest paths are simulated, since each can take seconds.
const MOST_FORECASTS: usize = 20;
/// A smaller gain is within the forecast's own error.
const WORTHWHILE: f64 = 1.25;
/// A connection may seem this much faster than its link, by a burst or a rounded figure.
const RATE_TOLERANCE: f64 = 1.1;

pub struct Finding<'a> {
    pub path: &'a PathReport,
    pub gain: Option<Gain>,
}

pub fn assess(paths: &[PathReport], link_rate: Option<Rate>) -> Vec<Finding<'_>> {
    let mut forecasts = 0..MOST_FORECASTS;
    let finding = |path| {
        let is_open = PathReport::verdict(path) == Verdict::Limited(Limit::Network);
        let gain = (is_open && forecasts.next().is_some()).then(|| forecast(path, link_rate));
        Finding {
            path,
            gain: gain.flatten(),
        }
    };
    paths.iter().map(finding).collect()
}

/// A warning if the traffic contradicts the link's rate.
pub fn doubt(paths: &[PathReport], link_rate: Option<Rate>) -> Option<String> {
    let (rate, peak) = (
        link_rate?,
        paths.iter().map(|path| path.outbound.peak).max()?,
    );
    (peak > rate * RATE_TOLERANCE)
        .then(|| format!("a connection sent {peak}, so --link-rate {rate} is too low"))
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
        let most = self.gain.and_then(|gain| gain.most);
        self.path.verdict() == Verdict::Limited(Limit::Network)
            && most.is_none_or(|most| most >= WORTHWHILE)
    }

    pub fn label(&self) -> &'static str {
        match self.path.verdict() {
            Verdict::Udp => "udp",
            Verdict::Inbound => "inbound",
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
                "the traffic is mostly inbound, which only a gateway at the far end speeds up"
            }
            Verdict::Limited(Limit::Application) => "the applications send no more than this",
            Verdict::Limited(Limit::Receiver) => "the far host's receive window is the limit",
            Verdict::Limited(Limit::Network) if !self.may_gain() => {
                "uploads are as fast as the link allows already"
            }
            Verdict::Limited(Limit::Network) => return self.promise(),
            Verdict::TooLittle => return "Too little went out to judge.".into(),
        };
        format!("Longhaul would not help: {reason}.")
    }

    fn promise(&self) -> String {
        let start = "The network holds uploads back.";
        match self.gain {
            Some(Gain {
                least,
                most: Some(most),
            }) => {
                format!(
                    "{start} Through Longhaul they would be {least:.1} to {most:.1} times as fast."
                )
            }
            Some(Gain { least, most: None }) if least < WORTHWHILE => format!(
                "{start} Longhaul would help only if the link is faster than they are; --link-rate tells."
            ),
            Some(Gain { least, most: None }) => format!(
                "{start} Through Longhaul they would be at least {least:.1} times as fast; --link-rate gives the most."
            ),
            None => format!("{start} Longhaul may help, but this path was not simulated."),
        }
    }
}
