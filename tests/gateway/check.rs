//! `longhaul check` says what is wrong, and changes nothing.

use std::process::Command;

use anyhow::Result;

use crate::process::ProcessExt;
use crate::shaping::shape;
use crate::startup::assert_says;
use crate::support::{BINARY, Site, cabled, devices, exchange, run, tool};
use longhaul::lab::host::Family;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::Role;
use longhaul::units::Size;

#[test]
fn it_names_the_rule_and_leaves_a_running_gateway_alone() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let (host, ends) = (&site.gateway.namespace, site.connect(Family::V4)?);
    let mut command = check("--to 198.51.100.9:873 --to [2001:db8::1]:443");
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/config/sites.yaml");
    command
        .env("LONGHAUL_CONFIG", file)
        .env("LONGHAUL_DEFAULT_MIN_RTT", "7ms");
    assert_says(
        &report(host, command, 0)?,
        &[
            "the settings are valid (destinations: 4, prefixes: 6, default: bypass)",
            "nftables and tc all work",
            "a gateway is attached to wan0",
            "198.51.100.9:873 gets \"tokyo-backup\": aira, max_rate 50 Mbit/s, control 5%, min_rtt 7ms",
            "[2001:db8::1]:443 gets \"default\": bypass",
        ],
    );
    exchange(&ends, Size::from_mib(1))?;
    site.expect_ended("closed", 1)
}

#[test]
fn it_reports_all_that_the_host_lacks_unless_told_not_to_look() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let unprivileged = |flags: &str| -> Result<Command> {
        let mut command = tool("setpriv --inh-caps -net_admin --bounding-set -net_admin")?;
        command.args([BINARY, "check"]).args(flags.split(' '));
        Ok(command)
    };
    let (host, flags) = (&bed.gateway.namespace, "-i wna0 --listen 203.0.113.1:1");
    assert_says(
        &report(host, unprivileged(flags)?, 1)?,
        &[
            "problem  the CAP_NET_ADMIN capability is missing",
            "problem  there is no interface named \"wna0\"",
            "problem  cannot listen on 203.0.113.1:1",
        ],
    );
    report(host, unprivileged(&format!("{flags} --no-host"))?, 0).map(drop)
}

#[test]
fn it_reports_tc_filters() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let host = &bed.gateway.namespace;
    let filter = |place: &str, action: &str| {
        run(
            host,
            &format!("tc filter add dev wan0 {place} u32 match u32 0 0 {action}"),
            "",
        )
    };
    run(host, "tc qdisc add dev wan0 clsact", "")?;
    filter("egress prio 1", "classid 1:1")?;
    filter("ingress prio 2", "classid 1:1")?;
    filter("ingress prio 3", "action mirred egress redirect dev lan0")?;
    assert_says(
        &report(host, check("-i wan0"), 0)?,
        &[
            "egress (u32, priority 1) sees each frame once",
            "ingress (u32, priority 2) will see each captured frame twice",
            "ingress (u32, priority 3) redirects to lan0",
        ],
    );

    run(host, "ip link add shaper type ifb", "")?;
    run(host, "tc qdisc del dev wan0 clsact", "")?;
    run(host, "tc qdisc add dev wan0 ingress", "")?;
    filter("parent ffff:", "action mirred egress redirect dev shaper")?;
    let report = report(host, check("-i wan0"), 0)?;
    assert_says(&report, &["IFB device shaper, which sees each frame once"]);
    assert_eq!(report.matches("the tc filter").count(), 1, "{report}");
    Ok(())
}

#[test]
fn it_warns_of_an_ifb_on_the_lan_side_and_refuses_a_tunnel_that_needs_metadata() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let host = &bed.gateway.namespace;
    shape(&bed.gateway, "lan0")?;
    assert_says(
        &report(host, check("-i wan0"), 0)?,
        &["warning  lan0's ingress is redirected to the IFB device shaper"],
    );
    run(host, "ip link add vx0 type vxlan external dstport 4789", "")?;
    assert_says(
        &report(host, check("-i vx0"), 1)?,
        &["problem  \"vx0\" is a vxlan device in external mode"],
    );
    Ok(())
}

#[test]
fn it_warns_of_an_interface_by_which_no_default_route_leaves() -> Result<()> {
    let host = &Namespace::new()?;
    let ip = |lines: &str| run(host, "ip -batch -", &format!("link set lo up\n{lines}\n"));
    let warns = |name: &str| {
        let said = report(host, check(&format!("--interface {name}")), 0).unwrap();
        said.contains(&format!("warning  {name} seems to face the LAN"))
    };
    ip("link add lan0 up type veth peer wan0\nlink set wan0 up")?;
    assert!(!warns("lan0"), "without a default route nothing is known");

    ip("route add default dev wan0")?;
    assert_eq!(["lan0", "wan0"].map(warns), [true, false]);
    ip("route replace default nexthop dev wan0 nexthop dev lan0")?;
    assert_eq!(["lan0", "wan0"].map(warns), [false, false]);

    ip("link add br0 up type bridge\nlink set wan0 master br0\nroute replace default dev br0")?;
    assert_eq!(["lan0", "wan0"].map(warns), [true, false]);
    ip("route replace default dev lan0")?;
    assert!(
        !warns("wan0"),
        "a bridge without an address only passes traffic on"
    );
    ip("address add 192.0.2.1/24 dev br0")?;
    assert!(warns("wan0"));
    Ok(())
}

pub fn check(flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.env_clear().arg("check").args(flags.split(' '));
    command
}

/// What `command` prints before it ends with `status`, having left nothing behind.
pub fn report(host: &Namespace, command: Command, status: i32) -> Result<String> {
    let state = || anyhow::Ok((devices(host)?, run(host, "nft list tables", "")?));
    let before = state()?;
    let mut process = Process::spawn(host, command, b"")?;
    assert_eq!(process.wait()?.code(), Some(status), "{}", process.log());
    assert_eq!(state()?, before);
    Ok(process.log())
}
