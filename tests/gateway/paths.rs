//! Bytes arrive intact over a bad path.

use anyhow::Result;
use longhaul::lab::host::Family;
use longhaul::lab::path::Path;
use longhaul::units::{Fraction, Size};

use crate::support::{SHORT_PATH, Site};

#[test]
fn with_loss_in_both_directions() -> Result<()> {
    let (site, wan) = Site::emulated(&Path {
        outbound_loss: Fraction::new(0.02),
        inbound_loss: Fraction::new(0.02),
        ..SHORT_PATH
    })?;
    let size = Size::from_mib(1);
    site.splices(&site.client, &site.server, Family::V4, size)?;
    site.splices(&site.server, &site.client, Family::V6, size)?;

    let traffic = wan.emulator.report()?;
    assert!(traffic.outbound.random_drops > 0 && traffic.inbound.random_drops > 0);
    assert!(wan_retransmissions(&site)? > 0);
    Ok(())
}

#[test]
fn with_a_buffer_that_overflows() -> Result<()> {
    let (site, wan) = Site::emulated(&Path {
        buffer: Some(Size::from_bytes(15_000)),
        ..SHORT_PATH
    })?;
    site.splices(&site.client, &site.server, Family::V4, Size::from_mib(4))?;

    assert!(wan.emulator.report()?.outbound.overflow_drops > 0);
    assert!(wan_retransmissions(&site)? > 0);
    Ok(())
}

fn wan_retransmissions(site: &Site) -> Result<u64> {
    site.metric("longhaul_retransmitted_segments_total", &[("leg", "wan")])
}
