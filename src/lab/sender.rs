//! Whose congestion control a transfer runs under.

use std::str::FromStr;

use crate::congestion::Algorithm;
use crate::label::labelled;

labelled! {
    /// One of the kernel's algorithms, under the name that it knows it by.
    Linux {
        Reno = "reno",
        Cubic = "cubic",
        Bbr = "bbr",
    }
}

/// Why `algorithm` cannot have `shared_bottleneck`, and which algorithms can.
pub fn cannot_share(algorithm: &Algorithm) -> String {
    let able = Algorithm::all().into_iter().filter(Algorithm::can_share);
    let names = Vec::from_iter(able.map(|each| each.name())).join(", ");
    let name = algorithm.name();
    format!("{name} cannot share a link's estimate; choose one of {names}")
}

#[derive(Debug, Clone, PartialEq, derive_more::Display)]
pub enum Sender {
    /// A host with no gateway.
    #[display("linux-{_0}")]
    Direct(Linux),
    /// A Linux Reno host behind the gateway.
    #[display("{}", _0.name())]
    Gateway(Algorithm),
    /// A server behind a hub, whose far host is a site. Both have the recommended settings.
    #[display("site and hub")]
    Pair(Linux),
}

impl Sender {
    pub fn all() -> Vec<Self> {
        let ours = Algorithm::all().into_iter().map(Self::Gateway);
        let direct = Linux::ALL.map(Self::Direct);
        direct.into_iter().chain(ours).collect()
    }

    /// What the sending host itself runs.
    pub fn on_host(&self) -> Linux {
        match self {
            Self::Direct(linux) | Self::Pair(linux) => *linux,
            Self::Gateway(_) => Linux::Reno,
        }
    }

    pub fn can_share(&self) -> bool {
        matches!(self, Self::Gateway(algorithm) if algorithm.can_share())
    }
}

impl FromStr for Sender {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_named = |sender: &Self| sender.to_string().eq_ignore_ascii_case(text);
        let found = Self::all().into_iter().find(is_named);
        let found = found.or_else(|| text.parse().ok().map(Self::Gateway));
        found.ok_or_else(|| {
            let names: Vec<_> = Self::all().iter().map(Self::to_string).collect();
            format!("choose from {}", names.join(", "))
        })
    }
}
