//! Frames, capture files and the fuzz targets, for the core's tests and the fuzzers.

#![allow(dead_code, reason = "the fuzzers need only a part")]

pub mod frames;
pub mod fuzz;
pub mod pcap;
