//! Applications see what they would see without the gateway.
//!
//! Each case runs twice at once, on plain forwarding and through the gateway, and must come out
//! the same. The gateway's metrics then show that it took the part that it should.

mod closing;
pub mod compare;
mod idle;
mod mtu;
mod opening;
mod puppets;
mod routes;
pub mod sockets;
mod unspliceable;
mod vlans;
mod waiting;
mod windows;
