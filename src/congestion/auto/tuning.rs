//! The constants of `auto` that a rule may set.

use smoltcp::time::Duration;

use super::Auto;
use crate::congestion::Controller;
use crate::congestion::constants::{Constants, Field};

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tuning {
    /// The queue that a flow of 100 Mbit/s aims for on a smooth link.
    pub(super) queue: Duration,
    /// The share of its best rate that a flow holds until a drain has shown whose the queue is.
    pub(super) floor: f64,
    /// The window with which a flow that came first meets a rival, in round trips at its best rate.
    pub(super) claim: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            queue: Duration::from_millis(2),
            floor: 0.5,
            claim: 1.8,
        }
    }
}

impl Tuning {
    pub fn with_half_the_queue(self) -> Self {
        Self {
            queue: self.queue / 2,
            ..self
        }
    }
}

impl Constants for Tuning {
    fn controller(&self) -> Box<dyn Controller> {
        Box::new(Auto::new(*self))
    }

    fn fields(&mut self) -> Vec<(&'static str, Field<'_>)> {
        vec![
            ("queue", Field::Time(&mut self.queue)),
            ("floor", Field::Number(&mut self.floor, 0.1..=0.9)),
            ("claim", Field::Number(&mut self.claim, 0.1..=2.0)),
        ]
    }
}
