//! `longhaul demo`, as a new user runs it. It fails by itself unless its gateway spliced the flow.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use crate::process::ProcessExt;
use crate::support::{BINARY, Scratch, devices, ensure_privileges, tool};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::process::Process;
use longhaul::lab::wait_until;

#[test]
fn compares_two_transfers_on_the_path_that_was_asked_for() -> Result<()> {
    let report = demo("--duration 2s --rate 20Mbit --rtt 30ms --loss 0.5% --algorithm reno")?;
    assert!(report.contains("20 Mbit/s, 30 ms round trip, 0.5% loss"));
    for label in ["direct", "longhaul (reno)"] {
        let goodput = bits_per_second(&report, label)?;
        assert!(goodput > 0 && goodput < 20_000_000, "{report}");
    }
    assert!(report.contains("x the goodput"), "{report}");
    Ok(())
}

#[test]
fn it_says_when_noise_has_spoilt_its_figure() -> Result<()> {
    ensure_privileges();
    let flags = "--duration 2s --rate 20Mbit --rtt 30ms --rival";
    let mut demo = Process::spawn(&Namespace::new()?, command(flags), b"")?;
    while demo.ensure_running().is_ok() && demo.signal(Signal::SIGSTOP).is_ok() {
        std::thread::sleep(Duration::from_millis(40));
        let _ = demo.signal(Signal::SIGCONT);
        std::thread::sleep(Duration::from_millis(40));
    }
    let report = String::from_utf8(demo.output()?)?;
    assert!(report.contains("Noise has spoilt this figure"), "{report}");
    Ok(())
}

#[test]
fn a_pair_is_compared_by_a_download_and_a_page() -> Result<()> {
    let report = demo("--pair --duration 1s --rate 20Mbit --rtt 30ms --loss 0")?;
    for label in ["direct", "site and hub"] {
        let goodput = bits_per_second(&report, label)?;
        assert!(goodput > 0 && goodput < 20_000_000, "{report}");
    }
    assert!(report.contains("and a page in"), "{report}");
    Ok(())
}

#[test]
fn a_rival_shares_one_bottleneck() -> Result<()> {
    let report = demo("--rival --duration 2s --rate 10Mbit --rtt 10ms --loss 0")?;
    let direct = bits_per_second(&report, "direct")?;
    let accelerated = bits_per_second(&report, "longhaul (areno)")?;
    assert!(direct > 0 && accelerated > 0, "{report}");
    assert!(direct + accelerated < 10_500_000, "{report}");
    assert!(report.contains("Share"), "{report}");
    Ok(())
}

#[test]
fn fixed_is_given_the_rate_of_the_path() -> Result<()> {
    let report = demo("--duration 1s --rate 2Mbit --rtt 20ms --algorithm fixed")?;
    assert!(bits_per_second(&report, "longhaul (fixed)")? > 0);
    Ok(())
}

#[test]
fn fixed_is_refused_on_a_cable_that_has_no_rate() -> Result<()> {
    let flags = ["demo", "--no-emulator", "--algorithm", "fixed"];
    let output = Command::new(BINARY).args(flags).output()?;
    assert!(!output.status.success());
    assert!(String::from_utf8(output.stderr)?.contains("the path's rate"));
    Ok(())
}

#[test]
fn runs_without_the_emulator() -> Result<()> {
    let report = demo("--no-emulator --duration 1s")?;
    assert!(report.contains("virtual cable"), "{report}");
    assert!(bits_per_second(&report, "longhaul (areno)")? > 0);
    Ok(())
}

#[test]
fn bad_flags_are_explained() -> Result<()> {
    for (flags, advice) in [
        ("--rate 50", "such as 50Mbit"),
        ("--rate 40Gbit", "use --no-emulator"),
        ("--rtt -5ms", "such as 40ms"),
        ("--loss 0.1", "such as 0.1%"),
        ("--loss 100%", "30% or less"),
        ("--duration 0s", "from 1s"),
        ("--algorithm fastest", "fastest"),
        ("--no-emulator --rival", "cannot be used with"),
    ] {
        let output = command(flags).output()?;
        let complaint = String::from_utf8(output.stderr)?;
        assert_eq!(output.status.code(), Some(2), "{flags}");
        assert!(complaint.contains(advice), "{flags}: {complaint}");
    }
    Ok(())
}

#[test]
fn ctrl_c_leaves_nothing_behind() -> Result<()> {
    ensure_privileges();
    let (machine, files) = (Namespace::new()?, Scratch::new()?);
    let untouched = devices(&machine)?;
    // A shell makes its background jobs, and so their children, ignore the signal.
    let mut command = tool("env --default-signal=INT")?;
    command.args([BINARY, "demo", "--rival", "--duration", "60s"]);
    command.current_dir(&files.0).env("TMPDIR", &files.0);
    let mut demo = Process::spawn(&machine, command, b"")?;
    wait_until("the demo shows progress", || {
        demo.ensure_running()?;
        Ok(demo.log().contains(" s  direct: "))
    })?;
    let gateway = running().find(|&(_, parent)| parent == demo.id());
    let (gateway, _) = gateway.context("the demo has no child")?;

    // A terminal would signal the gateway too. Here it has to go because its parent did.
    demo.signal(Signal::SIGINT)?;
    assert!(!demo.wait()?.success());

    wait_until("the gateway has gone", || {
        Ok(running().all(|(process, _)| process != gateway))
    })?;
    assert_eq!(devices(&machine)?, untouched);
    assert_eq!(fs::read_dir(&files.0)?.count(), 0);
    Ok(())
}

fn demo(flags: &str) -> Result<String> {
    ensure_privileges();
    let output = Process::spawn(&Namespace::new()?, command(flags), b"")?.output()?;
    Ok(String::from_utf8(output)?)
}

/// With an empty `PATH`, since the demo must need no other program.
fn command(flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("demo").args(flags.split(' ')).env("PATH", "");
    command
}

fn bits_per_second(report: &str, label: &str) -> Result<u64> {
    let row = report.lines().find_map(|line| line.strip_prefix(label));
    let row = row.with_context(|| format!("no row for {label} in:\n{report}"))?;
    let goodput: String = row.split_whitespace().take(2).collect();
    Ok(goodput.parse::<longhaul::units::Rate>()?.bits_per_second())
}

/// Each process that has not ended, with its parent.
fn running() -> impl Iterator<Item = (u32, u32)> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        let process = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read_to_string(entry.path().join("stat")).ok()?;
        let mut fields = stat.rsplit_once(") ")?.1.split(' ');
        let (state, parent) = (fields.next()?, fields.next()?.parse().ok()?);
        (state != "Z").then_some((process, parent))
    })
}
