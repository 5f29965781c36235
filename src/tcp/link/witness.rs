//! Whether one flow alone has vouched for the link's ceiling.
//!
//! A flow that has the link to itself cannot tell a policer on the link from one further along its
//! own path. So its losses hold the link back only until another flow wants it.

/// Tells a link's flows apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FlowNumber(pub u64);

#[derive(Debug, Default)]
pub struct Witness {
    /// The flows of the latest losses, the newest first.
    losers: [Option<FlowNumber>; LOSSES],
    sole: Option<FlowNumber>,
}

/// An overload takes about this many holes to show. Flows take turns, so they would share them.
const LOSSES: usize = 4;

impl Witness {
    pub fn on_lost(&mut self, flow: FlowNumber) {
        self.losers.rotate_right(1);
        self.losers[0] = Some(flow);
    }

    pub fn on_overload(&mut self) {
        let latest = self.losers[0];
        self.sole = latest.filter(|_| self.losers.iter().all(|&flow| flow == latest));
    }

    /// Returns whether the ceiling is another flow's alone, once.
    pub fn on_turn(&mut self, flow: FlowNumber) -> bool {
        self.sole.take_if(|sole| *sole != flow).is_some()
    }
}
