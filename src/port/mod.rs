//! The Linux side of the gateway: devices, capture rules and the packet loop.
//!
//! ```text
//! LAN side --> interface egress  --> inner TAP --> relay --> outer TAP --> interface egress  --> wire
//! LAN side <-- interface ingress <-- inner TAP <-- relay <-- outer TAP <-- interface ingress <-- wire
//! ```
//!
//! A frame meets the interface's hook twice; a mark or a priority of ours tells the second visit from the first.

mod attach;
mod capture;
mod error;
mod interface;
pub mod kernel;
mod listener;
mod monitor;
mod preflight;
mod reachability;
pub mod state;
pub mod tap;
mod tunnel;
mod worker;

pub use attach::Port;
pub use capture::uncaptured::{Bytes as ProtocolBytes, Protocol, Uncaptured};

pub use error::{Complaint, Error, Finding};
pub use listener::Listener;
pub use monitor::InterfaceMonitor;
pub use monitor::bypass_list::BypassList;
pub use preflight::preflight;
pub use worker::coalesce::{Outline, Run};
pub use worker::control::{Control, Inbox, Phase, View, control};
pub use worker::packet_loop::{ExitReport, run};
pub use worker::tap_io::Traffic;
pub use worker::{Worker, WorkerSetup};
