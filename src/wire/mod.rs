//! Frames and their headers: parsing those that arrive, and building those that leave.

pub mod build;
pub mod frame;
pub mod icmp;
pub mod key;
pub mod parse;
pub mod segment;
pub mod tcp_header;
