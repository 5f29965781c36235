//! `window_scale` against Linux hosts whose own scale is small, or that know none.

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::applications::compare::{Rules, each, number_after};
use crate::applications::sockets::converse;
use crate::process::ProcessExt;
use crate::support::{BINARY, SHORT_PATH, Site, cabled, emulated, run};
use longhaul::lab::gateway::StateDirectory;
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const LIFTING: &str = "[default]\nwindow_scale = true\n";
const SIZE: Size = Size::from_mib(1);

#[derive(Debug, Clone, Copy)]
enum LanHost {
    /// It offers a scale of zero.
    SmallBuffer,
    NoScaling,
}

#[derive(Debug, Clone, Copy)]
enum Opener {
    Lan,
    Wan,
}

const CASES: [(LanHost, Opener); 4] = [
    (LanHost::SmallBuffer, Opener::Lan),
    (LanHost::SmallBuffer, Opener::Wan),
    (LanHost::NoScaling, Opener::Lan),
    (LanHost::NoScaling, Opener::Wan),
];

#[test]
fn the_far_host_gets_a_window_that_the_lan_host_could_not_offer() -> Result<()> {
    each(CASES, |(host, opener)| {
        let (bed, _wan) = emulated(&SHORT_PATH)?;
        let site = Site::configured(host.install(bed)?, LIFTING)?;
        let ends = opener.open(&site)?;
        converse(&ends, SIZE)?;
        expect_lifted(&site)?;
        let knows_scaling = sockets(&site.client.namespace)?.contains("wscale:");
        assert_eq!(knows_scaling, matches!(host, LanHost::SmallBuffer));
        Ok(())
    })
    .map(drop)
}

#[test]
fn the_scales_outlive_a_crash_and_the_bytes_stay_right_without_a_gateway() -> Result<()> {
    each(CASES, |(host, opener)| {
        let state = StateDirectory::default();
        let tables = format!("{LIFTING}{}", state.table());
        let mut site = Site::configured(host.install(cabled(Role::Router)?)?, &tables)?;
        let ends = opener.open(&site)?;
        converse(&ends, SIZE)?;

        site.longhaul.process.signal(Signal::SIGKILL)?;
        site.longhaul.process.wait()?;
        site.longhaul = site.start_gateway(BINARY.as_ref(), &tables)?;
        wait_until("it is spliced again", || {
            converse(&ends, SIZE)?;
            Ok(site.metric("longhaul_flows_active", &[])? == 1)
        })?;
        converse(&ends, SIZE)?;
        expect_lifted(&site)?;

        site.longhaul.process.signal(Signal::SIGTERM)?;
        site.longhaul.process.wait()?;
        converse(&ends, Size::from_bytes(50_000))
    })
    .map(drop)
}

#[test]
fn a_repeated_syn_offers_the_same_scale() -> Result<()> {
    let site = Site::configured(
        LanHost::SmallBuffer.install(cabled(Role::Router)?)?,
        LIFTING,
    )?;
    let first_syn = "tcp flags == syn numgen inc mod 1000 == 0";
    let rules = Rules::dropping(&site.server, "input", first_syn)?;
    let ends = site.connect(Family::V4)?;
    assert_eq!(rules.hits()?, 1);
    converse(&ends, SIZE)?;
    expect_lifted(&site)
}

#[test]
fn nothing_is_offered_unasked_or_to_a_far_host_without_scaling() -> Result<()> {
    for (settings, far_scaling) in [("", "1"), (LIFTING, "0")] {
        let site = Site::configured(LanHost::NoScaling.install(cabled(Role::Router)?)?, settings)?;
        site.server
            .namespace
            .set("ipv4/tcp_window_scaling", far_scaling)?;
        for opener in [Opener::Lan, Opener::Wan] {
            let ends = opener.open(&site)?;
            converse(&ends, SIZE)?;
            assert!(!sockets(&site.server.namespace)?.contains("wscale:"));
        }
    }
    Ok(())
}

impl LanHost {
    fn install(self, bed: Testbed) -> Result<Testbed> {
        let client = &bed.client.namespace;
        match self {
            // The route's window bounds the scale, which the machine's `rmem_max` would raise.
            Self::SmallBuffer => {
                let route = run(client, "ip route show default", "")?;
                run(client, &format!("ip route change {route} window 60000"), "")?;
            }
            Self::NoScaling => client.set("ipv4/tcp_window_scaling", "0")?,
        }
        Ok(bed)
    }
}

impl Opener {
    fn open(self, site: &Site) -> Result<Connection> {
        match self {
            Self::Lan => site.connect(Family::V4),
            Self::Wan => site.server.connect_to(&site.client, Family::V4),
        }
    }
}

/// The far host has been told of a scale of 7, and of a window that needs it.
fn expect_lifted(site: &Site) -> Result<()> {
    wait_until("the far host has a large window", || {
        let socket = sockets(&site.server.namespace)?;
        let window = number_after(&socket, "snd_wnd:")?;
        Ok(socket.contains("wscale:7,") && window > u16::MAX.into())
    })
}

fn sockets(host: &Namespace) -> Result<String> {
    run(host, "ss -Htni state established", "")
}
