//! `longhaul observe`, on Linux's own TCP over an emulated path.

use std::io::{Read, Write};
use std::net::UdpSocket;
use std::process::Command;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::process::ProcessExt;
use crate::support::{BINARY, SHORT_PATH, Scratch, cabled, emulated, run};
use longhaul::lab::host::Family;
use longhaul::lab::path::Path;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, Testbed, WAN};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::{Fraction, Size};

const UPLOAD: Size = Size::from_mib(1);

#[test]
fn a_lossy_path_is_measured_and_gets_a_rule_that_check_accepts() -> Result<()> {
    let (bed, wan) = emulated(&Path {
        outbound_loss: Fraction::new(0.02),
        ..SHORT_PATH
    })?;
    let files = Scratch::new()?;
    let file = files.0.join("longhaul.toml");
    let flags = format!("--link-rate 50Mbit --config-out {}", file.display());
    let path = observe(&bed, &flags, || upload(&bed))?;
    let figure = |name: &str| {
        path[name]
            .as_f64()
            .with_context(|| format!("no {name} in {path}"))
    };

    assert!(
        (0.020..0.025).contains(&figure("min_rtt_seconds")?),
        "{path}"
    );
    let truth = wan.emulator.report()?.outbound;
    let lost = 100.0 * truth.random_drops as f64 / truth.transmitted as f64;
    assert!(
        (0.7..1.3).contains(&(figure("loss_percent")? / lost)),
        "{lost}: {path}"
    );
    assert_eq!(path["limit"], "network");
    assert!(
        figure("least_gain")? < figure("most_gain")? && figure("most_gain")? > 2.0,
        "{path}"
    );

    let (far, file) = (bed.server.address(Family::V4), file.display());
    let check = format!("{BINARY} check --no-host --config {file} --to {far}:443");
    let answer = run(&bed.gateway.namespace, &check, "")?;
    assert!(answer.contains("auto, control 5%"), "{answer}");
    Ok(())
}

#[test]
fn a_small_receive_buffer_is_named_as_the_limit() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    bed.server
        .namespace
        .set("ipv4/tcp_rmem", "4096 32768 32768")?;
    let path = observe(&bed, "", || upload(&bed))?;
    assert_eq!(path["limit"], "receiver", "{path}");
    assert!(would_not_help(&path));
    Ok(())
}

#[test]
fn an_application_with_little_to_send_is_named_as_the_limit() -> Result<()> {
    let (bed, _wan) = emulated(&SHORT_PATH)?;
    let path = observe(&bed, "", || {
        let mut ends = bed.client.connect_to(&bed.server, Family::V6)?;
        for _ in 0..20 {
            ends.opener.write_all(&[0; 5000])?;
            ends.acceptor.read_exact(&mut [0; 5000])?;
            thread::sleep(Duration::from_millis(50));
        }
        Ok(())
    })?;
    assert_eq!(path["limit"], "application", "{path}");
    assert!(would_not_help(&path));
    Ok(())
}

#[test]
fn downloads_get_settings_that_manage_them_and_datagrams_are_said_not_to_gain() -> Result<()> {
    let ((bed, _wan), files) = (emulated(&SHORT_PATH)?, Scratch::new()?);
    let file = files.0.join("longhaul.toml").display().to_string();
    let download = observe(&bed, &format!("--config-out {file}"), || {
        let ends = bed.client.connect_to(&bed.server, Family::V4)?;
        Transfer::start(&ends.acceptor, &ends.opener, Load::Bytes(UPLOAD), 1)?
            .finish()
            .map(drop)
    })?;
    assert_eq!(download["verdict"], "inbound", "{download}");
    let check = format!("{BINARY} check --no-host --config {file} --to 203.0.113.1:443");
    let answer = run(&bed.gateway.namespace, &check, "")?;
    assert!(answer.contains("downloads"), "{answer}");
    let datagrams = observe(&bed, "", || {
        let socket = bed.client.namespace.run(|| UdpSocket::bind("0.0.0.0:0"))?;
        let far = (bed.server.address(Family::V4), 443);
        (0..50).try_for_each(|_| Ok(socket.send_to(&[0; 1000], far).map(drop)?))
    })?;
    assert_eq!(
        (&datagrams["verdict"], &datagrams["udp_bytes"]),
        (&"udp".into(), &50_000.into())
    );
    assert!(would_not_help(&datagrams));
    Ok(())
}

#[test]
fn bad_input_gets_a_clear_error_and_no_file_is_overwritten() -> Result<()> {
    let (bed, files) = (cabled(Role::Router)?, Scratch::new()?);
    let kept = files.0.join("kept.toml");
    std::fs::write(&kept, "mine")?;
    let overwrite = format!("--read - --config-out {}", kept.display());
    for (flags, complaint) in [
        ("", "--interface"),
        ("--read -", "neither a pcap nor a pcapng"),
        ("--interface nowhere0", "nowhere0"),
        (&overwrite, "the name of a new file"),
    ] {
        let line = format!("{BINARY} observe {flags}");
        let refusal = run(&bed.gateway.namespace, &line, &"text ".repeat(20)).unwrap_err();
        assert!(format!("{refusal:#}").contains(complaint), "{refusal:#}");
    }
    assert_eq!(std::fs::read_to_string(kept)?, "mine");
    Ok(())
}

/// Listens on the WAN interface during the `traffic`, and returns the busiest path.
fn observe(bed: &Testbed, flags: &str, traffic: impl FnOnce() -> Result<()>) -> Result<Value> {
    let mut command = Command::new(BINARY);
    command.args(["observe", "--interface", WAN, "--format", "json"]);
    command.args(flags.split_whitespace()).env_clear();
    let mut process = Process::spawn(&bed.gateway.namespace, command, b"")?;
    wait_until("it listens", || {
        process.ensure_running()?;
        Ok(process.log().contains("Listening"))
    })?;
    traffic()?;
    process.signal(Signal::SIGINT)?;
    let mut report: Value = serde_json::from_slice(&process.output()?)?;
    Ok(report["paths"][0].take())
}

fn upload(bed: &Testbed) -> Result<()> {
    let ends = bed.client.connect_to(&bed.server, Family::V4)?;
    Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(UPLOAD), 1)?
        .finish()
        .map(drop)
}

fn would_not_help(path: &Value) -> bool {
    path["advice"]
        .as_str()
        .is_some_and(|text| text.starts_with("Longhaul would not help"))
}
