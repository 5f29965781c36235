//! The TCP and the relay in simulated time. Nothing here needs privileges or a clock.

mod bookkeeping;
mod closing;
mod coalescing;
#[path = "../common/mod.rs"]
mod common;
mod contact;
mod control_group;
mod crashes;
mod downloads;
mod faults;
mod fuzz_targets;
mod handshake;
mod identity;
mod jump_start;
mod lan_leg;
mod large_window;
mod limits;
mod manual;
mod observing;
mod outages;
mod parts;
mod rate_cap;
mod receiving;
mod recovery;
mod schedules;
mod sending;
mod state;
mod support;
mod take_up;
mod timestamps;
mod transfers;
mod transparency;
mod without_sack;
