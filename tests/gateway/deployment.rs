//! The commands that deployments lean on: the health probe, reloading, the trial's traffic, completions.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Command;

use anyhow::Result;

use crate::process::ProcessExt;
use crate::startup::assert_says;
use crate::support::{BINARY, Scratch, Site, cabled, run, tool};
use longhaul::lab::host::Family;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::wait_until;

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
fn reload_finds_its_gateway_by_the_admin_address() -> Result<()> {
    let [site, elsewhere] = [Site::cabled(Role::Router)?, Site::cabled(Role::Router)?];
    let here = &site.gateway.namespace;
    let mut neighbour = longhaul(here, "run --interface lan0 --listen 0.0.0.0:9465")?;
    wait_until("the neighbour is ready", || {
        neighbour.ensure_running()?;
        Ok(longhaul(here, "health --admin 9465")?.output().is_ok())
    })?;
    let reload = |flags: &str| said(longhaul(here, &format!("reload {flags}")));
    let reloads = |site: &Site| site.metric("longhaul_config_reloads_total", &[]);

    assert_eq!(reload(""), "reloaded\n");
    assert_eq!(reload("--admin 9465"), "reloaded\n");
    assert_eq!(reload(&format!("--pid {}", neighbour.id())), "reloaded\n");
    assert!(reload("--admin 9466").contains("no gateway runs here"));
    assert_eq!([reloads(&site)?, reloads(&elsewhere)?], [1, 0]);
    assert_eq!(neighbour.log().matches("reloaded the settings").count(), 2);

    let mut bystander = Process::spawn(here, tool("sleep 100")?, b"")?;
    assert!(reload(&format!("--pid {}", bystander.id())).contains("not a running gateway"));
    bystander.ensure_running()
}

#[test]
fn reload_prints_the_mistakes_and_the_keys_that_need_a_restart() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    let reload = |settings: &str| {
        let file = format!("/proc/{}/fd/0", site.longhaul.process.id());
        fs::write(file, format!("interface = {WAN:?}\n{settings}")).unwrap();
        said(longhaul(&site.gateway.namespace, "reload"))
    };
    assert_says(
        &reload("wrokers = 2\n[default]\nalgorithm = \"renno\""),
        &[
            "exit status: 1",
            "rejected the new settings",
            "wrokers",
            "renno",
        ],
    );
    assert_eq!(
        reload("workers = 2\n[log]\nformat = \"json\""),
        "reloaded\nthese keep their old values until a restart: workers, log.format\n"
    );
    Ok(())
}

#[test]
fn reload_reaches_a_gateway_in_another_namespace_through_its_published_port() -> Result<()> {
    // Under a name of its own, the program sees none of the other tests' gateways.
    let scratch = Scratch::new()?;
    let program = scratch.0.join(format!("lh-{:x}", fastrand::u32(..)));
    symlink(BINARY, &program)?;
    let bed = cabled(Role::Router)?;
    let start = |host: &Namespace, line: &str| {
        let mut command = Command::new(&program);
        command.args(line.split(' ')).env_clear();
        Process::spawn(host, command, b"")
    };
    let line = format!("run --interface {WAN} --listen 0.0.0.0:9464");
    let gateway = start(&bed.gateway.namespace, &line)?;
    let line = format!("reload --admin {}:9464", bed.gateway.address(Family::V4));
    wait_until("it reloads", || {
        Ok(said(start(&bed.client.namespace, &line)) == "reloaded\n")
    })?;
    assert!(gateway.log().contains("reloaded the settings"));
    Ok(())
}

/// A program's output, or its status and its last words.
fn said(process: Result<Process>) -> String {
    let output = process.and_then(Process::output);
    output.map_or_else(
        |error| error.to_string(),
        |it| String::from_utf8_lossy(&it).into(),
    )
}

#[test]
fn every_command_gets_a_man_page_with_its_flags() -> Result<()> {
    let scratch = Scratch::new()?;
    let line = format!("man-pages {}/man1", scratch.0.display());
    longhaul(&Namespace::new()?, &line)?.output()?;
    let page = |name| fs::read_to_string(scratch.0.join(format!("man1/{name}.1")));
    assert!(page("longhaul")?.contains(r"longhaul\-reload(1)"));
    assert!(page("longhaul-run")?.contains(r"\-\-interface"));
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
