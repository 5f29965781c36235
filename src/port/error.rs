//! Why the port cannot attach or go on, and how that is told. Each message is one line that ends with the cure.

use std::io;

use super::tunnel::TunnelNeed;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no interface named {name:?}; {cure}")]
    NoInterface { name: String, cure: String },
    #[error(
        "{0:?} carries neither Ethernet frames nor bare IP packets; name the Ethernet, PPP, TUN or WireGuard interface that faces the WAN"
    )]
    Unsuitable(String),
    #[error(
        "{name:?} is a {kind} device {}, and frames lose that in the gateway; attach to an interface that the traffic crosses before the tunnel, or {}", need.cause, need.cure )]
    NeedsMetadata {
        name: String,
        kind: String,
        need: TunnelNeed,
    },
    #[error(
        "cannot take frames ahead of the tc filters: {0}; use Linux 6.6 or later and grant CAP_BPF, or shape downloads on the LAN interface's egress"
    )]
    NoTcBypass(io::Error),
    #[error(
        "the CAP_NET_ADMIN capability is missing; run as root, or grant it (docker: --cap-add NET_ADMIN)"
    )]
    NoCapability,
    #[error(
        "the CAP_NET_RAW capability is missing; run as root (docker: --user 0 --cap-add NET_RAW), or capture with tcpdump and use --read"
    )]
    NoRawCapability,
    #[error(
        "cannot use /dev/net/tun: {0}; run `modprobe tun` and let this user open it (docker: --device /dev/net/tun)"
    )]
    NoTun(io::Error),
    #[error(
        "another longhaul is attached to {interface:?} (its device {device} exists); stop that one first"
    )]
    Taken { interface: String, device: String },
    #[error(
        "the kernel refused {}: {cause}; use Linux 5.19 or later with {}",
        feature.name,
        feature.options
    )]
    Kernel { feature: Feature, cause: String },
    #[error("cannot {action}: {cause}")]
    System { action: &'static str, cause: String },
}

/// Something that a kernel may be built without.
#[derive(Debug, Clone, Copy)]
pub struct Feature {
    pub name: &'static str,
    /// The build options that provide it.
    pub options: &'static str,
}

impl Feature {
    pub fn refused(self, cause: impl ToString) -> Error {
        Error::Kernel {
            feature: self,
            cause: cause.to_string(),
        }
    }
}

/// For `map_err`, where no better diagnosis is known.
pub fn failed_to<E: ToString>(action: &'static str) -> impl Fn(E) -> Error {
    move |cause| Error::System {
        action,
        cause: cause.to_string(),
    }
}

/// Logs a failure that lasts only once.
#[derive(Debug)]
pub struct Complaint(&'static str, Option<String>);

impl Complaint {
    pub fn new(message: &'static str) -> Self {
        Self(message, None)
    }

    pub fn note(&mut self, outcome: Result<(), impl ToString>) {
        let failure = outcome.err().map(|error| error.to_string());
        if let Some(error) = failure.as_ref().filter(|_| failure != self.1) {
            tracing::warn!(error, "{}", self.0);
        }
        self.1 = failure;
    }
}

/// One line of the report of `longhaul check`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Finding {
    Good(String),
    Warning(String),
    Problem(String),
}
