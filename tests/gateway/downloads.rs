//! `manage_downloads` and `background` in the real gateway.

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;
use serde_json::Value;
use socket2::SockRef;

use crate::process::ProcessExt;
use crate::support::{BINARY, Site, emulated, run};
use longhaul::lab::emulator::Traffic;
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::path::Path;
use longhaul::lab::testbed::Wan;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Rate, Size};

const RULES: &str = "[default]\nalgorithm = 'auto'\nlink = 'uplink'\nmanage_downloads = true\n";
const STATE: &str = "longhaul_link_download_state";
/// The DSCP LE, as a type of service.
const LOWER_EFFORT: u32 = 1 << 2;

/// A link so slow that the machine's own speed plays no part, with 600 ms of buffer.
fn bloated_site() -> Result<(Site, Wan)> {
    let (bed, wan) = emulated(&Path {
        buffer: Some(Size::from_bytes(300_000)),
        ..Path::clean(Rate::from_mbit(4), smoltcp::time::Duration::from_millis(40))
    })?;
    Ok((Site::configured(bed, RULES)?, wan))
}

fn download(ends: &Connection, load: Load) -> Result<Transfer> {
    Transfer::start(&ends.acceptor, &ends.opener, load, 1)
}

fn wait_for_hold(site: &Site) -> Result<()> {
    wait_until("the link holds its downloads", || {
        let labels = [("destination", "uplink"), ("state", "holding")];
        Ok(site.longhaul.metrics()?.sum(STATE, &labels) == Some(1.0))
    })
}

#[test]
fn the_queue_becomes_short_and_the_operator_can_see_it() -> Result<()> {
    let (site, wan) = bloated_site()?;
    let ends = [site.connect(Family::V4)?, site.connect(Family::V4)?];
    SockRef::from(&ends[1].opener).set_tos_v4(LOWER_EFFORT)?;
    let load = Load::Time(Duration::from_secs(120));
    let _transfers = [download(&ends[0], load)?, download(&ends[1], load)?];
    wait_for_hold(&site)?;

    let mut before = wan.emulator.report()?;
    wait_until("packets wait for a tenth of the buffer at most", || {
        let now: Traffic = wan.emulator.report()?;
        let packets = now.inbound.transmitted - before.inbound.transmitted;
        let waited = now.inbound.total_queueing - before.inbound.total_queueing;
        if packets < 300 {
            return Ok(false);
        }
        before = now;
        Ok(waited.total_millis() < 60 * packets)
    })?;
    wait_until("the marked flow is listed as yielding to the other", || {
        let listing: Value = serde_json::from_str(&site.longhaul.get("/flows?sort=rate")?)?;
        let [first, second] = [0, 1].map(|place| &listing["flows"][place]);
        let rate = |flow: &Value| flow["download"]["bits_per_second"].as_u64().unwrap_or(0);
        Ok(second["background"] == true && rate(second) > 0 && rate(first) > 8 * rate(second))
    })?;
    assert!(site.metric("longhaul_link_download_rate_bytes_per_second", &[])? > 0);
    let table = run(&site.gateway.namespace, &format!("{BINARY} flows"), "")?;
    assert!(
        table.contains("In queue ms") && !table.contains("idle"),
        "{table}"
    );
    Ok(())
}

#[test]
fn a_held_download_outlives_a_stop() -> Result<()> {
    let (mut site, _wan) = bloated_site()?;
    let ends = [site.connect(Family::V4)?, site.connect(Family::V6)?];
    let size = Size::from_mib(2);
    let transfers = [
        download(&ends[0], Load::Bytes(size))?,
        download(&ends[1], Load::Bytes(size))?,
    ];
    wait_for_hold(&site)?;
    site.longhaul.process.signal(Signal::SIGTERM)?;
    for transfer in transfers {
        assert_eq!(transfer.finish()?, size);
    }
    Ok(())
}
