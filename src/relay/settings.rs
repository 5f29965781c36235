//! What the operator decides about the relay.

use std::sync::Arc;

use super::extras::Extras;
use crate::congestion::Algorithm;
use crate::units::Size;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Settings {
    pub default: Rule,
    pub limits: Limits,
}

/// How the flows to a destination are treated.
#[derive(Debug, Clone, PartialEq)]
pub struct Rule {
    pub name: Arc<str>,
    /// The WAN leg's congestion control. With `None` the flows are left alone.
    pub algorithm: Option<Algorithm>,
    /// Ask for ECN on the WAN leg even if the LAN host does not. With `None` the algorithm decides.
    pub ecn: Option<bool>,
    /// Offer SACK on the WAN leg even if the LAN host does not.
    pub sack: bool,
}

impl Rule {
    pub(super) fn extras(&self) -> Extras {
        let needed = self.algorithm.as_ref().is_some_and(Algorithm::needs_ecn);
        Extras {
            ecn: self.ecn.unwrap_or(needed),
            sack: self.sack,
        }
    }
}

impl Default for Rule {
    fn default() -> Self {
        Self {
            name: "default".into(),
            algorithm: Some(Algorithm::default()),
            ecn: None,
            sack: false,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// All flows' buffers together.
    pub memory: Size,
    pub max_flows: usize,
    /// Handshakes that have begun and not finished.
    pub max_handshakes: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            memory: Size::from_mib(512),
            max_flows: 200_000,
            max_handshakes: 16_384,
        }
    }
}
