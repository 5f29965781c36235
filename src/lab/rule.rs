//! The rule that the lab gives its gateway for all traffic.

use std::fmt;

use crate::congestion::Algorithm;
use crate::units::Rate;

/// It is displayed as the `[default]` table of a configuration.
#[derive(Debug, Clone, Copy)]
pub struct DefaultRule<'a> {
    pub algorithm: &'a Algorithm,
    pub shared_bottleneck: bool,
    pub manage_downloads: bool,
    /// Only `fixed` is told it. A plain cable has none.
    pub link_rate: Option<Rate>,
}

impl fmt::Display for DefaultRule<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "[default]\nalgorithm = {:?}", self.algorithm.name())?;
        writeln!(f, "shared_bottleneck = {}", self.shared_bottleneck)?;
        writeln!(f, "manage_downloads = {}", self.manage_downloads)?;
        match self.link_rate.filter(|_| self.algorithm.is_fixed()) {
            Some(rate) => writeln!(f, "max_rate = \"{}bit\"", rate.bits_per_second()),
            None => Ok(()),
        }
    }
}

/// Why `algorithm` cannot have `shared_bottleneck`, and which algorithms can.
pub fn cannot_share(algorithm: &Algorithm) -> String {
    let able = Algorithm::all().into_iter().filter(Algorithm::can_share);
    let names = Vec::from_iter(able.map(|each| each.name())).join(", ");
    let name = algorithm.name();
    format!("{name} cannot share a link's estimate; choose one of {names}")
}
