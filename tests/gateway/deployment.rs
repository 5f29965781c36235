//! The commands that deployments lean on: the health probe, reloading, the trial's traffic, completions.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::Result;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::wait_until;

use crate::support::{BINARY, Scratch, Site, cabled, run, tool};

#[test]
fn health_tells_ready_from_unready_from_absent() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let inside = &site.gateway.namespace;
    let health = |flags| longhaul(inside, &format!("health {flags}"))?.output();
    assert_eq!(health("")?, b"ready\n");

    let absent = health("--admin 9465").unwrap_err().to_string();
    assert!(absent.contains("cannot reach a gateway at 127.0.0.1:9465"));

    run(inside, &format!("ip link set {WAN} down"), "")?;
    wait_until("the probe fails, and says why", || {
        Ok(health("").is_err_and(|error| error.to_string().contains("the interface is down")))
    })
}

#[test]
fn reload_finds_the_gateway_and_tells_what_came_of_it() -> Result<()> {
    // Under a name of its own, the program sees none of the other tests' gateways.
    let scratch = Scratch::new()?;
    let program = scratch.0.join(format!("lh-{:x}", fastrand::u32(..)));
    symlink(BINARY, &program)?;
    let beds = [cabled(Role::Router)?, cabled(Role::Router)?];
    let [here, elsewhere] = beds.each_ref().map(|bed| &bed.gateway.namespace);
    let reload = |flags: &str| {
        let mut command = Command::new(&program);
        command.arg("reload").args(flags.split_whitespace());
        command.env_clear();
        let said = Process::spawn(here, command, b"").and_then(Process::output);
        said.map_or_else(
            |e| e.to_string(),
            |out| String::from_utf8_lossy(&out).into(),
        )
    };
    assert!(reload("").contains("no gateway runs here"));

    let gateway = Gateway::start(&program, here, WAN, "")?;
    assert_eq!(reload(""), "reloaded\n");
    let mut bystander = Process::spawn(here, tool("sleep 100")?, b"")?;
    assert!(reload(&format!("--pid {}", bystander.id())).contains("not a running gateway"));
    bystander.ensure_running()?;

    let _second = Gateway::start(&program, elsewhere, WAN, "")?;
    assert!(reload("").contains("choose one with --pid"));
    let pid = gateway.process.id();
    fs::write(format!("/proc/{pid}/fd/0"), "no_such_key = 1")?;
    assert!(reload(&format!("--pid {pid}")).contains("rejected the new settings"));
    Ok(())
}

#[test]
fn the_demo_serves_metrics_of_mixed_traffic() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let machine = &bed.client.namespace;
    let flags = "demo --serve 9464 --duration 2m --rate 5Mbit --rtt 20ms";
    let mut demo = longhaul(machine, flags)?;
    wait_until(
        "the destinations have flows, and transfers are timed",
        || {
            demo.ensure_running()?;
            let page =
                run(machine, "curl -sf http://127.0.0.1:9464/metrics", "").unwrap_or_default();
            let totals = page
                .lines()
                .filter(|line| line.starts_with("longhaul_flows_total{"));
            let is_timed = page.contains("longhaul_transfer_seconds_count{");
            Ok(is_timed && totals.filter(|line| !line.ends_with(" 0")).count() >= 4)
        },
    )?;
    assert_eq!(longhaul(machine, "health")?.output()?, b"ready\n");

    let brief = longhaul(machine, "demo --serve 9465 --duration 1s --rate 5Mbit")?;
    assert!(String::from_utf8(brief.output()?)?.contains("delivered and verified"));
    Ok(())
}

#[test]
fn bash_completes_a_flag() -> Result<()> {
    let script = r#"source <("$0" completions bash)
        COMP_WORDS=(longhaul demo --riv) COMP_CWORD=2
        _longhaul longhaul --riv demo
        echo "${COMPREPLY[@]}""#;
    let output = tool("bash -c")?.args([script, BINARY]).output()?;
    assert_eq!(String::from_utf8(output.stdout)?, "--rival\n");
    Ok(())
}

fn longhaul(namespace: &Namespace, arguments: &str) -> Result<Process> {
    let mut command = Command::new(BINARY);
    command.args(arguments.split_whitespace()).env_clear();
    Process::spawn(namespace, command, b"")
}
