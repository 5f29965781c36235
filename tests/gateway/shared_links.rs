//! `shared_bottleneck` and `fixed` in the real gateway.

use std::time::Duration;

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{BINARY, SHORT_PATH, Site, cabled, emulated};
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const RATE: &str = "longhaul_link_rate_bytes_per_second";

#[test]
fn workers_share_one_estimate_which_outlives_a_reload() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let mut site = Site::configured(bed, "workers = 2\n[default]\nshared_bottleneck = true")?;
    for family in Family::BOTH.repeat(2) {
        site.splices(&site.client, &site.server, family, Size::from_mib(1))?;
    }
    let learned = site.metric(RATE, &[("destination", "default")])?;
    assert!(learned > 0);
    site.longhaul.process.signal(Signal::SIGHUP)?;
    wait_until("the file has been read", || {
        Ok(site.metric("longhaul_config_reloads_total", &[])? == 1)
    })?;
    assert_eq!(site.metric(RATE, &[])?, learned);
    Ok(())
}

#[test]
fn fixed_says_so_when_its_rate_is_far_too_high() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let set = SHORT_PATH.rate * 5.0;
    let site = Site::configured(
        bed,
        &format!("[default]\nalgorithm = 'fixed'\nmax_rate = '{set}'"),
    )?;
    let ends = site.client.connect_to(&site.server, Family::V4)?;
    let load = Load::Time(Duration::from_secs(60));
    let _transfer = Transfer::start(&ends.opener, &ends.acceptor, load, 1)?;
    wait_until("the breaker has tripped", || {
        let is_lower = (site.metric(RATE, &[])? as f64) < set.bytes_per_second() / 2.0;
        Ok(is_lower
            && site.metric("longhaul_link_circuit_breaker_tripped", &[])? == 1
            && site.longhaul.process.log().contains("correct max_rate"))
    })
}

#[test]
fn rules_that_cannot_work_are_refused_with_the_cure() -> Result<()> {
    let tables = "[default]\nalgorithm = 'fixed'\n\
                  [[destination]]\nname = 'a'\nprefixes = ['10.0.0.0/8']\n\
                  algorithm = 'fixed'\nmax_rate = '9Mbit'\nshared_bottleneck = true";
    let refusal = cabled(Role::Router)?.start_gateway(BINARY.as_ref(), tables);
    let complaint = refusal.unwrap_err().to_string();
    for part in [
        "default.max_rate: is missing",
        "fixed cannot share",
        "choose another algorithm",
    ] {
        assert!(complaint.contains(part), "{complaint}");
    }
    Ok(())
}
