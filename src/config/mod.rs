//! From files, variables and flags to typed settings.

mod file;
mod gateway;
mod log;
mod problem;
mod reader;
mod rules;
mod source;
mod suggest;
mod syntax;
#[cfg(test)]
mod tests;
pub mod values;
mod variables;

pub use file::read_text_up_to;
pub use gateway::{Config, Overrides, PortSettings};
pub use log::{LogFormat, LogSettings};
pub use problem::Problems;
pub use reader::{Document, Section};
pub use source::Source;
pub use suggest::{closest, fold};
pub use values::{Choice, Mark};
pub use variables::Variables;
