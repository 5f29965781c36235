//! The product's own TCP over model links, in simulated time.
//!
//! Describe a [`Scenario`], [`run`](Scenario::run) it with a seed, and read the [`Outcome`]. An
//! [`Experiment`] holds several scenarios to compare, and runs each over several seeds.

mod cases;
mod comparison;
mod engine;
mod event_queue;
mod experiment;
mod figures;
mod file;
mod flow;
mod named;
mod outcome;
mod packet;
mod scenario;
mod site;
mod source;

pub use cases::measure;
pub use comparison::{Comparison, Standing};
pub use experiment::{Experiment, Finding, Variant};
pub use file::{Overrides, values};
pub use named::NAMED;
pub use outcome::{FlowOutcome, Outcome, Sample};
pub use scenario::{Bottleneck, Group, Route, Scenario};
