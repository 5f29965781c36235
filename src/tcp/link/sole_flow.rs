//! Whether one flow alone has shown the link its limit.
//!
//! A flow that has the link to itself cannot tell the link's limit from one further along its own
//! path. So its losses hold the link back only until it proves to be narrow. A policer leaves no
//! delay that could prove that, so its losses count only until another flow wants the link.

/// Tells a link's flows apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct FlowNumber(pub u64);

/// A flow has the link to itself after this many turns in a row: two initial windows.
const SOLE_TURNS: u32 = 10;

#[derive(Debug, Default)]
pub struct SoleFlow {
    /// The flow that has had the latest turns, and how many.
    latest: Option<(FlowNumber, u32)>,
    /// The flow that first had the link to itself, and what may have limited it.
    sole: Option<(FlowNumber, Limit)>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Limit {
    Buffer,
    Policer,
    /// A policer, and another flow has come since.
    OwnPolicer,
}

impl SoleFlow {
    /// There has been an overload without a full buffer.
    pub fn on_policing(&mut self) {
        if let Some((flow, SOLE_TURNS..)) = self.latest {
            self.sole = Some((flow, Limit::Policer));
        }
    }

    pub fn on_turn(&mut self, flow: FlowNumber) {
        let turns = self.latest.filter(|it| it.0 == flow).map_or(0, |it| it.1);
        self.latest = Some((flow, turns.saturating_add(1)));
        if turns == SOLE_TURNS && self.sole.is_none() {
            self.sole = Some((flow, Limit::Buffer));
        }
        if let Some((sole, limit @ Limit::Policer)) = &mut self.sole
            && *sole != flow
        {
            *limit = Limit::OwnPolicer;
        }
    }

    /// The link has no flows that are busy.
    pub fn rest(&mut self) {
        *self = Self {
            sole: self.sole.filter(|it| it.1 != Limit::Buffer),
            latest: None,
        };
    }

    /// Whether the `flow` should go on by itself.
    pub fn accuses(&self, flow: FlowNumber) -> bool {
        self.sole == Some((flow, Limit::OwnPolicer))
    }

    /// The `flow` goes on by itself. Returns whether it is what has held the link back.
    pub fn on_release(&mut self, flow: FlowNumber) -> bool {
        self.sole.take_if(|it| it.0 == flow).is_some()
    }
}
