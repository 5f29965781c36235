//! The list of algorithms.

use std::str::FromStr;

use super::aimd::Law;
use super::{
    ConstantError, Controller, Setting, aira, areno, auto, bbr, cubic, fixed, hstcp, mr_aimd, reno,
    taimd,
};

macro_rules! algorithms {
    ($($variant:ident($constants:ty) = $name:literal,)*) => {
        /// An algorithm with its constants.
        #[derive(Debug, Clone, PartialEq)]
        pub enum Algorithm {
            $($variant($constants),)*
        }

        impl Algorithm {
            /// Every algorithm, with its default constants.
            pub fn all() -> Vec<Self> {
                vec![$(Self::$variant(<$constants>::default()),)*]
            }

            pub fn name(&self) -> &'static str {
                match self { $(Self::$variant(_) => $name,)* }
            }



            /// A controller for a new flow.
            pub fn controller(&self) -> Box<dyn Controller> {
                match self { $(Self::$variant(constants) => constants.controller(),)* }
            }

            /// Sets one constant from its text in the configuration.
            pub fn set(&mut self, key: &str, value: &str) -> Setting {
                let (outcome, keys) = match self {
                    $(Self::$variant(it) => (it.set(key, value), <$constants>::KEYS),)*
                };
                outcome.unwrap_or_else(|| Err(ConstantError::Unknown(self.name(), key.into(), keys)))
            }
        }
    };
}

algorithms! {
    AReno(areno::Tuning) = "areno",
    Aira(aira::Tuning) = "aira",
    MrAimd(mr_aimd::Tuning) = "mr-aimd",
    Taimd(taimd::Tuning) = "taimd",
    Auto(auto::Tuning) = "auto",
    Bbr(bbr::Tuning) = "bbr",
    Fixed(fixed::Tuning) = "fixed",
    Reno(reno::Tuning) = "reno",
    Cubic(cubic::Tuning) = "cubic",
    HighSpeed(hstcp::Tuning) = "hstcp",
}

impl Algorithm {
    pub fn reno() -> Self {
        Self::Reno(reno::Tuning::default())
    }

    /// The same with `paper = true`, if it has that constant.
    pub fn as_published(&self) -> Option<Self> {
        let mut published = self.clone();
        published.set("paper", "true").ok().map(|()| published)
    }

    /// Whether choosing it is a request for ECN.
    pub fn needs_ecn(&self) -> bool {
        matches!(self, Self::MrAimd(_))
    }

    /// It sends at a rate that it must be told.
    pub fn is_fixed(&self) -> bool {
        matches!(self, Self::Fixed(_))
    }

    /// The same for a link whose way in keeps a queue too. A round trip meets both, so it keeps half
    /// of the queue that was set.
    pub fn beside_downloads(&self) -> Self {
        match self {
            Self::Auto(tuning) => Self::Auto(tuning.with_half_the_queue()),
            other => other.clone(),
        }
    }

    /// Whether it can serve a rule with `shared_bottleneck`. `fixed` measures nothing to share.
    pub fn can_share(&self) -> bool {
        !self.is_fixed()
    }

    pub fn auto() -> Self {
        Self::Auto(auto::Tuning::default())
    }

    pub fn fixed() -> Self {
        Self::Fixed(fixed::Tuning::default())
    }

    pub fn cubic() -> Self {
        Self::Cubic(cubic::Tuning::default())
    }
}

impl Default for Algorithm {
    fn default() -> Self {
        Self::AReno(areno::Tuning::default())
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an algorithm; choose one of {names}", names = names())]
pub struct UnknownAlgorithm(String);

fn names() -> String {
    let names: Vec<_> = Algorithm::all().iter().map(Algorithm::name).collect();
    names.join(", ")
}

impl FromStr for Algorithm {
    type Err = UnknownAlgorithm;

    /// Letter case and the separator in a name do not matter.
    fn from_str(text: &str) -> Result<Self, UnknownAlgorithm> {
        let bare = |name: &str| name.replace(['-', '_', ' '], "").to_lowercase();
        let is_named = |it: &Self| bare(it.name()) == bare(text);
        let found = Self::all().into_iter().find(is_named);
        found.ok_or_else(|| UnknownAlgorithm(text.to_owned()))
    }
}
