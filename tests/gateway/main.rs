//! The real binary between kernel sockets, in throwaway network namespaces.
//!
//! These tests need root, or else unprivileged user namespaces and access to `/dev/net/tun`.

mod admin;
mod algorithms;
mod applications;
mod bench;
mod busy;
mod capture;
mod check;
mod conntrack;
mod demo;
mod deployment;
mod destinations;
mod differential;
mod downloads;
mod ecn;
#[path = "../common/emulator.rs"]
mod emulator;
mod equal_cost;
mod interfaces;
mod limits;
mod marks;
mod monitoring;
mod networkd;
mod observing;
mod owed_bytes;
mod paths;
#[path = "../common/process.rs"]
mod process;
mod programs;
mod redundancy;
mod reload;
mod reused_ports;
mod service;
mod shaping;
mod shared_links;
mod shutdown;
mod single_packets;
mod startup;
mod state;
mod status;
mod stopping;
mod subscribers;
mod support;
mod testbed;
mod topologies;
mod transparency;
mod twins;
mod unreachable;
mod watching;
mod window_scale;
mod withdrawal;
mod workers;
