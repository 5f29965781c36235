//! What the host lacks is named in one line with its cure, and a failed start leaves nothing.

use std::net::TcpListener;
use std::process::Command;

use anyhow::Result;
use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition, SeccompFilter,
    SeccompRule,
};

use crate::process::ProcessExt;
use crate::support::{BINARY, Site, devices, ensure_privileges, run, tool};
use longhaul::lab::host::Family;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{LAN, Role};
use longhaul::lab::wait_until;
use longhaul::units::Size;

#[test]
fn no_settings_at_all_bring_an_example_and_the_interfaces() -> Result<()> {
    let host = host()?;
    let mut setup = String::from("link add e\u{1b}[2J type veth peer name peer\n");
    for n in 1..=5 {
        setup += &format!("link add a{n} type veth peer name b{n}\n");
        setup += &format!("address add 192.0.2.{n}/24 dev wan0\n");
    }
    run(&host, "ip -batch -", &(setup + "link set wan0 up\n"))?;
    let mut process = Process::spawn(&host, longhaul(""), b"")?;
    assert_eq!(process.wait()?.code(), Some(1));
    let log = process.log();
    println!("{log}");
    assert!(!log.contains('\u{1b}'));
    assert_says(
        &log.split_whitespace().collect::<Vec<_>>().join(" "),
        &[
            "error: the command line: interface: is missing",
            "longhaul run --interface eth0",
            "addresses wan0 no carrier 192.0.2.1/24 192.0.2.2/24 192.0.2.3/24 and 2 more lan0 down",
            r"e\u{1b}[2J down",
            "and 2 more, which `ip address` lists",
        ],
    );

    let mut with_variable = longhaul("");
    with_variable.env("LONGHAUL_WORKERS", "1");
    for command in [longhaul("--workers 1"), with_variable] {
        assert_says(&refusal(&host, command)?, &["interface: is missing"]);
    }
    Ok(())
}

#[test]
fn a_missing_interface() -> Result<()> {
    let host = host()?;
    let line = refusal(&host, longhaul("--interface wna0"))?;
    assert_says(
        &line,
        &["no interface named \"wna0\"", "did you mean \"wan0\"?"],
    );
    let line = refusal(&host, longhaul("--interface satellite"))?;
    assert_says(&line, &["choose one of", "\"lan0\"", "\"wan0\""]);
    Ok(())
}

#[test]
fn an_interface_of_the_wrong_kind() -> Result<()> {
    let line = refusal(&host()?, longhaul("--interface lo"))?;
    assert_says(
        &line,
        &["\"lo\" carries neither Ethernet frames nor bare IP"],
    );
    Ok(())
}

#[test]
fn a_tunnel_that_needs_metadata() -> Result<()> {
    let host = host()?;
    run(
        &host,
        "ip link add vx0 type vxlan external dstport 4789",
        "",
    )?;
    let line = refusal(&host, longhaul("--interface vx0"))?;
    assert_says(
        &line,
        &["\"vx0\" is a vxlan device in external mode", "fixed remote"],
    );
    Ok(())
}

#[test]
fn a_missing_capability() -> Result<()> {
    let mut command = tool("setpriv --inh-caps -net_admin --bounding-set -net_admin")?;
    command.args([BINARY, "run", "--interface", "wan0"]);
    let line = refusal(&host()?, command)?;
    assert_says(&line, &["CAP_NET_ADMIN", "--cap-add NET_ADMIN"]);
    Ok(())
}

#[test]
fn a_missing_tun_device() -> Result<()> {
    let host = host()?;
    let line = host.run(|| {
        const NONE: Option<&str> = None;
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(NONE, "/", NONE, MsFlags::MS_REC | MsFlags::MS_PRIVATE, NONE)?;
        mount(NONE, "/dev/net", Some("tmpfs"), MsFlags::empty(), NONE)?;
        refusal(&host, longhaul("--interface wan0"))
    })?;
    assert_says(&line, &["cannot use /dev/net/tun", "modprobe tun"]);
    Ok(())
}

#[test]
fn a_kernel_without_nftables() -> Result<()> {
    let host = host()?;
    let line = host.run(|| {
        hide_netfilter()?;
        refusal(&host, longhaul("--interface wan0"))
    })?;
    assert_says(
        &line,
        &["Protocol not supported", "CONFIG_NF_TABLES_NETDEV"],
    );
    Ok(())
}

#[test]
fn an_admin_address_that_is_taken() -> Result<()> {
    let host = host()?;
    let _squatter = host.run(|| TcpListener::bind("127.0.0.1:9464"))?;
    let line = refusal(&host, longhaul("--interface wan0"))?;
    assert_says(&line, &["cannot listen on 127.0.0.1:9464", "--listen"]);
    assert_eq!(run(&host, "nft list ruleset", "")?, "");
    Ok(())
}

#[test]
fn a_missing_file() -> Result<()> {
    let line = refusal(&host()?, longhaul("--config /no/such.toml"))?;
    assert_says(&line, &["/no/such.toml: cannot be read"]);
    Ok(())
}

#[test]
fn a_second_gateway_may_take_another_interface_but_not_the_same() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let host = &site.gateway.namespace;
    let line = refusal(host, longhaul("--interface wan0"))?;
    assert_says(&line, &["another longhaul is attached to \"wan0\""]);
    assert_eq!(site.longhaul.get("/readyz")?, "ready\n");

    let flags = format!("--interface {LAN} --listen 9465");
    let mut second = Process::spawn(host, longhaul(&flags), b"")?;
    let page = |path| run(host, &format!("curl -sf http://127.0.0.1:9465/{path}"), "");
    wait_until("the second gateway is ready", || {
        second.ensure_running()?;
        Ok(page("readyz").is_ok())
    })?;
    site.splices(&site.client, &site.server, Family::V4, Size::from_mib(2))?;
    let spliced = |line: &str| line.starts_with("longhaul_flows_total") && line.ends_with(" 1");
    assert!(page("metrics")?.lines().any(spliced));
    Ok(())
}

/// A machine with `lan0` and `wan0`, cabled to each other.
fn host() -> Result<Namespace> {
    ensure_privileges();
    let host = Namespace::new()?;
    let setup = "link add wan0 type veth peer name lan0\nlink set lo up\n";
    run(&host, "ip -batch -", setup)?;
    Ok(host)
}

fn longhaul(flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command
        .env_clear()
        .arg("run")
        .args(flags.split_whitespace());
    command
}

/// The one line with which `command` fails.
fn refusal(host: &Namespace, command: Command) -> Result<String> {
    let before = devices(host)?;
    let mut process = Process::spawn(host, command, b"")?;
    let status = process.wait()?;
    let log = process.log();
    assert_eq!((status.code(), log.lines().count()), (Some(1), 1), "{log}");
    assert_eq!(devices(host)?, before);
    Ok(log)
}

pub fn assert_says(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is not in {text:?}");
    }
}

/// Answers this thread and its children as a kernel built without nfnetlink would.
pub fn hide_netfilter() -> Result<()> {
    let argument_is = |index, value: libc::c_int| {
        SeccompCondition::new(
            index,
            SeccompCmpArgLen::Dword,
            SeccompCmpOp::Eq,
            value as u64,
        )
    };
    let rule = SeccompRule::new(vec![
        argument_is(0, libc::AF_NETLINK)?,
        argument_is(2, libc::NETLINK_NETFILTER)?,
    ])?;
    refuse_call(libc::SYS_socket, vec![rule], libc::EPROTONOSUPPORT)
}

/// Fails the system `call` for this thread and its children, if any of the `rules` holds or there are none.
pub fn refuse_call(call: libc::c_long, rules: Vec<SeccompRule>, errno: i32) -> Result<()> {
    let filter = SeccompFilter::new(
        [(call, rules)].into(),
        SeccompAction::Allow,
        SeccompAction::Errno(errno as u32),
        std::env::consts::ARCH.try_into()?,
    )?;
    Ok(seccompiler::apply_filter(&BpfProgram::try_from(filter)?)?)
}
