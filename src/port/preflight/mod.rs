//! What would keep a gateway from working on this host, found without touching its interface.

pub mod conflicts;
mod facing;

use std::fs;
use std::io::ErrorKind;
use std::net::{SocketAddr, TcpListener};

use caps::{CapSet, Capability};

use super::attach::{diagnose, prepare_tc_bypass, tap_name};
use super::error::{Error, Finding};
use super::kernel::conntrack;
use super::kernel::netlink::Netlink;
use super::state::{self, ResetGuard};
use super::tap::Tap;
use super::{Port, interface};
use crate::config::{Config, PortSettings};
use crate::wire::Framing;
use conflicts::conflicts;

const OLDEST_KERNEL: (u32, u32) = (5, 19);

pub fn preflight(config: &Config) -> Vec<Finding> {
    let mut netlink = Netlink::new();
    let mut findings = Vec::from_iter(kernel_age());
    findings.extend(abilities(&config.port));
    let directory = config.state_directory.as_deref();
    findings.extend(directory.map(|path| state::check(path, config.relay.limits.memory)));
    if directory.is_some() {
        findings.extend(conntrack_abilities());
    }
    let mut is_taken = false;
    match interface::find(&config.interface, &mut netlink) {
        Err(error) => findings.push(Finding::Problem(error.to_string())),
        Ok((device, framing)) => {
            let name = &config.interface;
            findings.push(match device.running {
                true => Finding::Good(format!("{name} is up, with an MTU of {}", device.mtu)),
                false => Finding::Warning(format!("{name} is down; the gateway will wait for it")),
            });
            is_taken = netlink.device(&tap_name(device.index, "in")).is_ok();
            if is_taken {
                findings.push(Finding::Good(format!("a gateway is attached to {name}")));
            }
            if framing == Framing::Ethernet {
                findings.extend(facing::facing(&mut netlink, name, &device));
            }
            findings.extend(conflicts(&mut netlink, name, &device, try_tc_bypass));
        }
    }
    findings.extend(admin_address(config.listen, is_taken));
    findings
}

/// Only a warning, since vendors carry fixes back to older kernels.
fn kernel_age() -> Option<Finding> {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").ok()?;
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut number = || numbers.next()?.parse::<u32>().ok();
    let (major, minor) = OLDEST_KERNEL;
    ((number()?, number()?) < OLDEST_KERNEL).then(|| {
        let release = release.trim();
        Finding::Warning(format!(
            "Linux {release} may garble frames; use {major}.{minor} or later"
        ))
    })
}

fn abilities(settings: &PortSettings) -> Vec<Finding> {
    let problem = |error: Error| Finding::Problem(error.to_string());
    match rehearse(settings) {
        Ok(()) => {
            let found = "CAP_NET_ADMIN, /dev/net/tun, nftables and tc all work";
            vec![Finding::Good(found.into())]
        }
        // The capability is not put to the test until the file has been opened.
        Err(error @ Error::NoTun(_)) if has_capability() == Some(false) => {
            vec![problem(error), problem(Error::NoCapability)]
        }
        Err(error) => vec![problem(error)],
    }
}

/// What keeping state asks of conntrack. To try that where it is off would turn it on.
fn conntrack_abilities() -> Vec<Finding> {
    // A missing capability has been reported, and would look like a missing kernel option.
    if !conntrack::is_in_use() || has_capability() == Some(false) {
        return Vec::new();
    }
    let outcomes = [conntrack::rehearse_update(), ResetGuard::rehearse()];
    if outcomes.iter().all(Result::is_ok) {
        let found =
            "conntrack is in use, and takes the updates and the rule that state.directory needs";
        return vec![Finding::Good(found.into())];
    }
    let errors = outcomes.into_iter().filter_map(Result::err);
    errors
        .map(|error| Finding::Problem(error.to_string()))
        .collect()
}

/// Attaches to a TAP of our own, which stays down. That asks of the kernel all that a start does.
fn rehearse(settings: &PortSettings) -> Result<(), Error> {
    let (_dummy, name) = dummy()?;
    Port::attach(&name, settings).map(drop)
}

fn try_tc_bypass() -> Result<(), Error> {
    let (_dummy, name) = dummy()?;
    let (device, _) = interface::find(&name, &mut Netlink::new())?;
    prepare_tc_bypass(device.index).map(drop)
}

fn dummy() -> Result<(Tap, String), Error> {
    let name = format!("lhcheck{:08x}", fastrand::u32(..));
    let tap =
        Tap::create(&name, Framing::Ethernet).map_err(|cause| diagnose(cause, &name, &name))?;
    Ok((tap, name))
}

fn has_capability() -> Option<bool> {
    caps::has_cap(None, CapSet::Effective, Capability::CAP_NET_ADMIN).ok()
}

fn admin_address(address: SocketAddr, gateway_runs: bool) -> Option<Finding> {
    match TcpListener::bind(address) {
        Ok(_) => Some(Finding::Good(format!(
            "{address} is free for the admin server"
        ))),
        Err(cause) if cause.kind() == ErrorKind::AddrInUse && gateway_runs => None,
        Err(cause) => Some(Finding::Problem(format!(
            "cannot listen on {address}: {cause}; choose another admin.listen"
        ))),
    }
}
