//! From files, variables and flags to typed settings.

mod environment;
mod file;
mod gateway;
mod links;
mod parameters;
mod problem;
mod reader;
mod rules;
mod source;
mod spelling;
mod syntax;
#[cfg(test)]
#[path = "../../tests/unit/config.rs"]
mod tests;
pub mod values;

pub use environment::Variables;
pub use file::read_text_up_to;
pub use gateway::{Config, LogFormat, LogSettings, Overrides, PortSettings, Shutdown};

pub use parameters::Parameters;
pub use problem::Problems;
pub use reader::{Document, Section};
pub use source::Source;
pub use spelling::{closest, fold};
pub use values::{Choice, Mark};
