//! Every algorithm on one path, alone and beside Reno, and which of them suits it.

use super::{Finding, Group};
use crate::congestion::Algorithm;
use crate::lab::figures::Figures;
use crate::lab::path::Path;
use crate::units::Duration;

/// An algorithm is friendly if Reno beside it keeps this share of what it gets beside Reno.
const FRIENDLY: f64 = 0.8;
/// Goodputs within this share of the best are as good as it, and retransmissions decide.
const AS_FAST: f64 = 0.97;
/// They decide only if they fall below this share, since chance would otherwise choose. Among
/// equals the first algorithm wins, which is the default.
const AS_FRUGAL: f64 = 0.7;

#[derive(Debug, Clone, PartialEq)]
pub struct Comparison {
    pub standings: Vec<Standing>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Standing {
    pub group: Group,
    pub alone: Figures,
    pub shared: Figures,
    pub rival: Figures,
    /// The rival's goodput, as a share of what it gets beside Reno.
    pub rival_keeps: f64,
}

impl Comparison {
    /// Long enough for a few hundred round trips, so that slow start does not decide.
    pub fn default_duration(path: &Path) -> Duration {
        (path.rtt * 750).clamp(Duration::from_secs(20), Duration::from_secs(300))
    }

    /// Reads the findings of two cases for each algorithm: its flows alone, then beside as many of Reno.
    pub fn new(findings: &[Finding<'_>]) -> Self {
        let algorithm = |finding: &Finding<'_>| finding.case.scenario.groups[0].algorithm.name();
        let pairs = findings.as_chunks().0;
        let is_reno = |[alone, _]: &&[Finding<'_>; 2]| algorithm(alone) == Algorithm::reno().name();
        let beside_reno = pairs.iter().find(is_reno);
        let fair = beside_reno.map_or(0.0, |[_, both]| both.total.goodput_mbit / 2.0);
        let standing = |[alone, both]: &[Finding<'_>; 2]| Standing {
            group: alone.case.scenario.groups[0].clone(),
            alone: alone.total,
            shared: both.groups[0],
            rival: both.groups[1],
            rival_keeps: match algorithm(alone) == Algorithm::reno().name() {
                true => 1.0,
                false => both.groups[1].goodput_mbit / fair.max(f64::MIN_POSITIVE),
            },
        };
        Self {
            standings: pairs.iter().map(standing).collect(),
        }
    }

    /// The best where others' traffic shares the path. `None` if nothing gets through.
    pub fn best_shared(&self) -> Option<&Standing> {
        self.best(|each| each.rival_keeps >= FRIENDLY)
    }

    /// The best where all the traffic goes through the gateway.
    pub fn best_alone(&self) -> Option<&Standing> {
        self.best(|_| true)
    }

    fn best(&self, eligible: impl Fn(&&Standing) -> bool) -> Option<&Standing> {
        // `fixed` needs a link of known rate that is the operator's own.
        let candidates = self
            .standings
            .iter()
            .filter(|it| !it.group.algorithm.is_fixed());
        let field = || candidates.clone().filter(&eligible);
        let goodputs = field().map(|each| each.alone.goodput_mbit);
        let top = goodputs.reduce(f64::max).filter(|&top| top > 0.0)?;
        let waste = |each: &Standing| each.alone.retransmissions / each.alone.goodput_mbit;
        let fast = || field().filter(|each| each.alone.goodput_mbit >= AS_FAST * top);
        let least = fast().map(waste).reduce(f64::min)?;
        fast().find(|each| AS_FRUGAL * waste(each) <= least)
    }
}
