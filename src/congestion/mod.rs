//! Congestion control.

/// An algorithm with its constants.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Algorithm;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not an algorithm")]
pub struct UnknownAlgorithm(String);

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ConstantError(String);

impl Algorithm {
    /// Every algorithm, with its default constants.
    pub fn all() -> Vec<Self> {
        vec![Self]
    }

    pub fn name(&self) -> &'static str {
        "areno"
    }

    /// Sets one constant from its text in the configuration.
    pub fn set(&mut self, key: &str, _value: &str) -> Result<(), ConstantError> {
        Err(ConstantError(key.into()))
    }
}

impl std::str::FromStr for Algorithm {
    type Err = UnknownAlgorithm;

    fn from_str(name: &str) -> Result<Self, UnknownAlgorithm> {
        match name {
            "areno" | "reno" => Ok(Self),
            _ => Err(UnknownAlgorithm(name.into())),
        }
    }
}
