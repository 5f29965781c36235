//! The commands that deployments lean on: the health probe, the trial's traffic, completions.

use std::process::Command;

use anyhow::Result;
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::wait_until;

use crate::support::{BINARY, Site, cabled, run, tool};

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
fn the_demo_serves_metrics_of_mixed_traffic() -> Result<()> {
    let bed = cabled(Role::Router)?;
    let machine = &bed.client.namespace;
    let flags = "demo --serve 9464 --duration 2m --rate 5Mbit --rtt 20ms";
    let mut demo = longhaul(machine, flags)?;
    wait_until("every destination has a flow", || {
        demo.ensure_running()?;
        let page = run(machine, "curl -sf http://127.0.0.1:9464/metrics", "").unwrap_or_default();
        let totals = page
            .lines()
            .filter(|line| line.starts_with("longhaul_flows_total{"));
        Ok(totals.filter(|line| !line.ends_with(" 0")).count() == 4)
    })?;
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
