//! From files and flags to typed settings.

mod file;
mod gateway;
mod log;
mod problem;
mod reader;
mod suggest;
pub mod values;

pub use gateway::{Config, Overrides, PortSettings};
pub use log::{LogFormat, LogSettings};
pub use problem::Problems;
pub use reader::{Document, Section};
pub use suggest::{closest, fold};
pub use values::{Choice, Mark};
