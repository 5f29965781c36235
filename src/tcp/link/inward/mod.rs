//! A link's other direction, on which a turn grants receive window and not time to send.
//!
//! A byte that a window newly admits arrives one round trip later, as the ACK of a sent byte would.
//! So the same scheduler, macroflow and estimator serve. Each flow has its [`Grants`], and the
//! link's [`Hold`] decides whether they are rationed at all.

mod delay;
mod grants;
mod hold;

pub use delay::QueueSignal;
pub use grants::{FRESH_WINDOW, Grants};
pub use hold::{Finding, Hold, HoldState};
