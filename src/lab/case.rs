//! A path, a sender and a workload: the one description that both engines run.
//!
//! [`sim`](super::sim) runs it in simulated time, and [`bench`](super::bench) on real kernel TCP.

use std::fmt;
use std::str::FromStr;

use super::path::{NamedPath, Path};
use super::sender::{Linux, Sender};
use super::transfers::{FollowUp, TransferLoad};
use crate::congestion::Algorithm;
use crate::label::labelled;
use crate::units::{Duration, Size};

/// A site's link is pinged idle for this long before its flows start.
pub const IDLE_TIME: Duration = Duration::from_secs(1);
/// The start of a site's flows takes this part of the run.
const WARM_UP_DIVISOR: u32 = 6;
const MOST_FLOWS: u32 = 100;

#[derive(Debug, Clone)]
pub struct Case {
    pub path_name: &'static str,
    pub path: Path,
    pub sender: Sender,
    pub sharing: Sharing,
    /// Shares the bottleneck, with as many flows as the sender.
    pub rival: Option<Linux>,
    /// The sending hosts ask for ECN themselves.
    pub ecn: bool,
    pub workload: Workload,
    /// From the first flow's start. The figures leave out the warm-up, which is part of it.
    pub duration: Duration,
    pub warm_up: Duration,
}

labelled! {
    /// What the gateway's flows have in common.
    Sharing {
        None = "none",
        /// One rate estimate and one pace.
        Shared = "shared link",
        /// The same with `manage_downloads`.
        Managed = "managed downloads",
    }
}

#[derive(Debug, Clone)]
pub enum Workload {
    /// Flows that always have data to send.
    Bulk {
        flows: u32,
        /// From one flow's start to the next one's.
        stagger: Duration,
        /// One more transfer, of this size, that is timed once the flows have ended.
        then: Option<Size>,
    },
    Transfers(TransferLoad),
    /// Bulk flows both ways, and a ping beside them.
    Site(SiteLoad),
    /// The far host fetches one download from the sender, and then some web pages.
    Browsing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SiteLoad {
    pub uploads: u32,
    pub downloads: u32,
}

impl FromStr for SiteLoad {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = |text: &str| text.trim().parse().ok().filter(|&it| it <= MOST_FLOWS);
        let counts = text
            .split_once(':')
            .and_then(|(up, down)| count(up).zip(count(down)));
        let (uploads, downloads) = counts.filter(|&it| it != (0, 0)).ok_or(format!("give the numbers of uploads and of downloads, each up to {MOST_FLOWS} and not both 0, such as 1:4"))?;
        Ok(Self { uploads, downloads })
    }
}

impl Workload {
    pub const fn bulk(flows: u32) -> Self {
        Self::Bulk {
            flows,
            stagger: Duration::ZERO,
            then: None,
        }
    }

    /// The number of the sender's long flows.
    pub fn count(&self) -> usize {
        self.flows().0 as usize
    }

    /// The sender's long flows, and the time between their starts.
    pub fn flows(&self) -> (u32, Duration) {
        match *self {
            Self::Bulk { flows, stagger, .. } => (flows, stagger),
            Self::Site(load) => (load.uploads + load.downloads, Duration::ZERO),
            Self::Browsing => (1, Duration::ZERO),
            Self::Transfers(_) => (0, Duration::ZERO),
        }
    }
}

impl Case {
    /// A CUBIC host runs the `workload` alone.
    pub fn new((path_name, path): NamedPath, workload: Workload, duration: Duration) -> Self {
        let warm_up = match workload {
            Workload::Site(_) => duration / WARM_UP_DIVISOR,
            _ => Duration::ZERO,
        };
        Self {
            path_name,
            path,
            sender: Sender::Direct(Linux::Cubic),
            sharing: Sharing::None,
            rival: None,
            ecn: false,
            workload,
            duration,
            warm_up,
        }
    }

    /// The same with another sender, which shares if it can.
    pub fn by(&self, sender: Sender, sharing: Sharing) -> Self {
        let mut case = self.clone();
        case.sharing = if sender.can_share() {
            sharing
        } else {
            Sharing::None
        };
        case.sender = sender;
        case
    }

    pub fn beside(mut self, rival: Linux) -> Self {
        self.rival = Some(rival);
        self
    }

    pub fn follow_up(&self) -> Option<FollowUp> {
        match self.workload {
            Workload::Bulk { then, .. } => Some(FollowUp::transfer(then?, &self.path)),
            Workload::Browsing => Some(FollowUp::pages()),
            Workload::Transfers(_) | Workload::Site(_) => None,
        }
    }

    /// A site's or a pair's hosts alone, and then with each set of gateways that is offered to them.
    pub fn deployments(&self) -> Vec<Self> {
        let with = |sharing| self.by(Sender::Gateway(Algorithm::auto()), sharing);
        let pair = self.by(Sender::Pair(self.sender.on_host()), Sharing::None);
        match self.workload {
            Workload::Browsing => vec![self.clone(), pair],
            _ => vec![self.clone(), with(Sharing::Shared), with(Sharing::Managed)],
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.sender)?;
        self.rival
            .map_or(Ok(()), |it| write!(f, " beside {}", Sender::Direct(it)))?;
        write!(f, " on {}", self.path_name)
    }
}
