//! The fuzz targets, which the tests run too.

#[path = "../tests/common/mod.rs"]
mod common;

pub use common::fuzz;
