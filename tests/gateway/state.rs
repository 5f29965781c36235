//! With `state.directory`, connections and their acceleration outlive the process.

use std::fs::{self, Permissions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use socket2::SockRef;

use crate::busy::{Busy, SOME, endless, expect_progress, slow_path};
use crate::owed_bytes::OwedBytes;
use crate::process::ProcessExt;
use crate::reload::{expect_logged, reload};
use crate::support::{BINARY, Site, cabled, emulated, exchange, run};
use longhaul::lab::gateway::StateDirectory;
use longhaul::lab::host::Family;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{Role, WAN};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::wait_until;
use longhaul::units::Size;

const TAKEN_UP: &str = "longhaul_flows_taken_up_total";

#[test]
fn busy_flows_outlive_crashes_and_restarts_whatever_the_number_of_workers() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    let mut site = Site::configured(bed, &state.table())?;
    let (idle, busy) = (site.connect(Family::V4)?, Busy::start(&site, "cubic")?);
    busy.expect_progress()?;
    for (signal, workers) in [
        (Signal::SIGKILL, 3),
        (Signal::SIGKILL, 2),
        (Signal::SIGTERM, 1),
    ] {
        replace(
            &mut site,
            signal,
            &format!("workers = {workers}\n{}", state.table()),
        )?;
        expect_taken_up(&site, 4)?;
        busy.expect_progress()?;
        assert_eq!(site.metric("longhaul_flows_active", &[])?, 4);
        assert_eq!(journals(&state)?.len(), workers);
    }
    exchange(&idle, SOME)?;
    expect_taken_up(&site, 5)
}

#[test]
fn owed_bytes_are_private_rescued_once_and_then_wiped() -> Result<()> {
    let (mut site, state) = keeping_state()?;
    let debt = OwedBytes::incur(&site)?;
    assert!(debt.is_in(&fs::read(&journals(&state)?[0])?));
    for path in journals(&state)?.iter().chain([&state.0]) {
        assert_eq!(fs::metadata(path)?.permissions().mode() & 0o077, 0);
    }
    for _ in 0..2 {
        replace(&mut site, Signal::SIGKILL, &state.table())?;
        assert_eq!(site.metric("longhaul_flows_active", &[])?, 1);
    }
    debt.unblock(&site)?;
    debt.expect_paid()?;
    assert_eq!(site.metric("longhaul_rescued_bytes_total", &[])?, 5000);
    wait_until("the bytes are wiped", || {
        let journal = fs::read(&journals(&state)?[0])?;
        Ok(!debt.is_in(&journal) && journal.len() < 100_000)
    })
}

#[test]
fn hosts_answer_though_the_state_is_older_than_their_timestamps() -> Result<()> {
    let (mut site, state) = keeping_state()?;
    let debt = OwedBytes::incur(&site)?;
    let file = journals(&state)?.remove(0);
    let outdated = fs::read(&file)?;
    debt.unblock(&site)?;
    let (opener, mut acceptor) = (&debt.ends.opener, &debt.ends.acceptor);
    acceptor.read_exact(&mut [0; 5000])?;
    for (mut from, mut to) in [(acceptor, opener), (opener, acceptor)] {
        from.write_all(b"x")?;
        to.read_exact(&mut [0])?;
    }
    kill(&mut site, Signal::SIGTERM)?;
    fs::write(file, outdated)?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    site.expect_ended("rerouted", 1)?;
    assert_eq!(site.metric("longhaul_rescued_bytes_total", &[])?, 0);
    exchange(&debt.ends, SOME)?;
    expect_taken_up(&site, 1)
}

#[test]
fn a_stop_leaves_owed_bytes_only_if_a_successor_is_announced() -> Result<()> {
    for (signal, successor) in [
        (Signal::SIGUSR2, false),
        (Signal::SIGTERM, true),
        (Signal::SIGTERM, false),
    ] {
        let state = StateDirectory::default();
        let tables = format!(
            "{}[shutdown]\ndeadline = '100ms'\nsuccessor = {successor}",
            state.table()
        );
        let mut site = Site::configured(cabled(Role::Router)?, &tables)?;
        let debt = OwedBytes::incur(&site)?;
        // Its successor bypasses the connection, and must pay all the same.
        replace(
            &mut site,
            signal,
            &format!("{}[default]\nalgorithm = 'bypass'", state.table()),
        )?;
        debt.unblock(&site)?;
        match successor || signal == Signal::SIGUSR2 {
            true => debt.expect_paid()?,
            false => expect_reset(&debt),
        }
    }
    Ok(())
}

#[test]
fn a_connection_whose_bytes_are_damaged_is_reset_at_both_ends() -> Result<()> {
    let (mut site, state) = keeping_state()?;
    let debt = OwedBytes::incur(&site)?;
    kill(&mut site, Signal::SIGKILL)?;
    let file = &journals(&state)?[0];
    let mut journal = fs::read(file)?;
    let at = debt
        .position_in(&journal)
        .context("the bytes are not there")?;
    journal[at] ^= 1;
    fs::write(file, journal)?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    expect_logged(
        &site,
        &["1 of its pages or records are damaged", "will be reset"],
    )?;
    debt.unblock(&site)?;
    expect_reset(&debt);
    site.expect_ended("lost", 1)
}

#[test]
fn state_that_cannot_be_trusted_is_named_and_done_without() -> Result<()> {
    let (mut site, state) = keeping_state()?;
    let _debt = OwedBytes::incur(&site)?;
    kill(&mut site, Signal::SIGKILL)?;
    let file = &journals(&state)?[0];
    let mut newer = fs::read(file)?;
    newer[8] = 99;
    fs::set_permissions(file, Permissions::from_mode(0o666))?;
    fs::write(state.0.join("wan0.7.0.journal"), newer)?;
    fs::write(state.0.join("wan0.8.0.journal"), "")?;
    fs::write(state.0.join("wan0.paths"), "1 2\n{}")?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    expect_logged(
        &site,
        &[
            "only this user",
            "version 99",
            "no state file",
            "wan0.paths",
        ],
    )?;
    assert_eq!(site.metric("longhaul_flows_active", &[])?, 0);
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn a_directory_that_is_unwritable_or_taken_is_explained_and_costs_no_traffic() -> Result<()> {
    let (first, state) = keeping_state()?;
    let unwritable = "[state]\ndirectory = '/proc/longhaul'";
    for (tables, cause) in [
        (unwritable, "cannot write to state.directory"),
        (&state.table(), "another gateway"),
    ] {
        let site = Site::configured(cabled(Role::Router)?, tables)?;
        expect_logged(&site, &["going on without state", cause])?;
        assert_eq!(site.metric("longhaul_state_unusable", &[])?, 1);
        site.splices(&site.client, &site.server, Family::V4, SOME)?;
    }
    let mut check = Command::new(BINARY);
    check
        .args(["check", "--interface", WAN])
        .env_clear()
        .env("LONGHAUL_STATE_DIRECTORY", "/dev/null/state");
    let complaint = Process::spawn(&first.gateway.namespace, check, b"")?
        .output()
        .unwrap_err();
    assert!(
        complaint
            .to_string()
            .contains("cannot write to state.directory"),
        "{complaint}"
    );
    Ok(())
}

#[test]
fn a_full_directory_is_explained_and_flows_go_on() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    // It runs the gateway over a tiny tmpfs, in a mount namespace of its own.
    let (script, place) = (state.0.join("confined"), state.0.join("tiny"));
    fs::create_dir_all(&place)?;
    let mount = format!("mount -t tmpfs -o size=16k none {}", place.display());
    let line = format!("exec unshare --mount sh -c '{mount} && exec {BINARY} \"$@\"' - \"$@\"");
    fs::write(&script, format!("#!/bin/sh\nPATH=/usr/bin:/bin\n{line}\n"))?;
    let mut command = crate::support::tool("sh")?;
    command
        .arg(&script)
        .args(["run", "--interface", WAN])
        .env("LONGHAUL_STATE_DIRECTORY", &place);
    let gateway = Process::spawn(&bed.gateway.namespace, command, b"")?;
    wait_until("it says that the directory is full", || {
        exchange(&bed.client.connect_to(&bed.server, Family::V4)?, SOME)?;
        Ok(gateway.log().contains("state.directory is full"))
    })
}

#[test]
fn flows_are_taken_up_after_a_freeze() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    let mut site = Site::configured(bed, &state.table())?;
    let busy = Busy::start(&site, "cubic")?;
    busy.expect_progress()?;
    site.longhaul.process.signal(Signal::SIGSTOP)?;
    let rules = || run(&site.gateway.namespace, "nft list ruleset", "");
    wait_until(
        "it is out of the path",
        || Ok(!rules()?.contains("expires")),
    )?;
    site.longhaul.process.signal(Signal::SIGCONT)?;
    expect_taken_up(&site, 4)?;
    busy.expect_progress()
}

#[test]
fn a_reload_that_ends_a_bypass_takes_up_what_the_kernel_was_carrying() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    let older = bed.client.connect_to(&bed.server, Family::V4)?;
    let mut site = Site::configured(
        bed,
        &format!("{}[default]\nalgorithm = 'bypass'", state.table()),
    )?;
    let ends = site.connect(Family::V6)?;
    let transfers = [
        endless(&ends.opener, &ends.acceptor)?,
        endless(&older.opener, &older.acceptor)?,
    ];
    expect_progress(&transfers.each_ref())?;
    assert_eq!(site.metric("longhaul_port_received_frames_total", &[])?, 2);
    reload(&mut site, &state.table(), "applied")?;
    expect_taken_up(&site, 1)?;
    expect_progress(&transfers.each_ref())?;
    assert_eq!(site.metric("longhaul_flows_active", &[])?, 1);
    Ok(())
}

#[test]
fn ports_that_were_used_anew_between_two_gateways_are_left_alone() -> Result<()> {
    let (mut site, state) = keeping_state()?;
    let listener = site.server.listen(Family::V4)?;
    let address = listener.local_addr()?;
    site.client
        .namespace
        .set("ipv4/ip_local_port_range", "40000 40000")?;
    let first = (site.client.connect(address)?, listener.accept()?.0);
    (&first.0).write_all(b"first")?;
    wait_until(
        "it is spliced",
        || Ok(site.longhaul.metrics()?.flows() == 1),
    )?;
    kill(&mut site, Signal::SIGKILL)?;
    SockRef::from(&first.0).set_linger(Some(std::time::Duration::ZERO))?;
    drop(first);
    // Another test's child holds a copy of the socket between its fork and its exec.
    let mut opener = None;
    wait_until("the port is free again", || {
        opener = site.client.connect(address).ok();
        Ok(opener.is_some())
    })?;
    let second = (opener.context("no connection")?, listener.accept()?.0);
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    Transfer::start(&second.0, &second.1, Load::Bytes(Size::from_mib(2)), 1)?.finish()?;
    assert_eq!(site.metric(TAKEN_UP, &[])?, 0);
    Ok(())
}

#[test]
fn nat_does_not_reset_a_download_to_a_slow_reader_between_two_gateways() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    let hook = "type nat hook postrouting priority srcnat";
    let nat = format!("table ip site {{ chain out {{ {hook}; oifname {WAN} masquerade; }}; }}");
    run(&bed.gateway.namespace, "nft -f -", &nat)?;
    bed.client
        .namespace
        .set("ipv4/tcp_rmem", "4096 16384 16384")?;
    let mut site = Site::configured(bed, &state.table())?;
    let mut ends = site.connect(Family::V4)?;
    let mut bytes = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    let (mut writer, sent) = (ends.acceptor.try_clone()?, bytes.clone());
    std::thread::spawn(move || writer.write_all(&sent));
    let tables = || run(&site.gateway.namespace, "nft list tables", "");
    wait_until("much is owed, and the guard is up", || {
        Ok(site.metric("longhaul_state_bytes", &[])? > 200_000
            && tables()?.contains("longhaul_resets"))
    })?;
    kill(&mut site, Signal::SIGKILL)?;
    wait_until("the gateway's own TCP has answered", || {
        Ok(site.gateway.counter("TcpOutRsts")? > 0)
    })?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    wait_until("the flow has been taken up", || {
        Ok(site.metric("longhaul_flows_taken_up_total", &[])? == 1)
    })?;
    // Conntrack has been told to be liberal, and now translates what it called invalid before.
    kill(&mut site, Signal::SIGKILL)?;
    let answers = site.gateway.counter("TcpOutRsts")?;
    let seen = site.client.counter("TcpInSegs")?;
    ends.opener.write_all(b"?")?;
    wait_until("the far host's ACK has been translated", || {
        Ok(site.client.counter("TcpInSegs")? > seen)
    })?;
    assert_eq!(site.gateway.counter("TcpOutRsts")?, answers);
    site.longhaul = site.start_gateway(BINARY.as_ref(), &state.table())?;
    let mut arrived = vec![0; bytes.len()];
    ends.opener.read_exact(&mut arrived)?;
    assert!(arrived == bytes);
    kill(&mut site, Signal::SIGTERM)?;
    assert_eq!(
        run(&site.gateway.namespace, "nft list tables", "")?,
        "table ip site\n"
    );
    Ok(())
}

#[test]
fn a_shared_links_rate_is_known_to_the_successor() -> Result<()> {
    let ((bed, _wan), state) = (emulated(&slow_path())?, StateDirectory::default());
    let tables = format!("{}[default]\nshared_bottleneck = true", state.table());
    let mut site = Site::configured(bed, &tables)?;
    let rate = |site: &Site| site.metric("longhaul_link_rate_bytes_per_second", &[]);
    // An emulator that waits for a core really is a slower link for that while.
    wait_until("the link's rate has been measured", || {
        site.splices(&site.client, &site.server, Family::V4, Size::from_mib(1))?;
        site.expect_ended("closed", site.longhaul.metrics()?.flows())?;
        Ok((1_500_000..4_000_000).contains(&rate(&site)?))
    })?;
    let measured = rate(&site)?;
    replace(&mut site, Signal::SIGTERM, &tables)?;
    // The file has whole bits a second.
    assert!(rate(&site)?.abs_diff(measured) <= 1);
    Ok(())
}

fn keeping_state() -> Result<(Site, StateDirectory)> {
    let state = StateDirectory::default();
    Ok((
        Site::configured(cabled(Role::Router)?, &state.table())?,
        state,
    ))
}

fn kill(site: &mut Site, signal: Signal) -> Result<()> {
    site.longhaul.process.signal(signal)?;
    site.longhaul.process.wait().map(drop)
}

fn replace(site: &mut Site, signal: Signal, tables: &str) -> Result<()> {
    kill(site, signal)?;
    site.longhaul = site.start_gateway(BINARY.as_ref(), tables)?;
    Ok(())
}

fn expect_taken_up(site: &Site, flows: u64) -> Result<()> {
    wait_until(&format!("{flows} flows are taken up"), || {
        Ok(site.metric(TAKEN_UP, &[])? == flows)
    })
}

fn expect_reset(debt: &OwedBytes) {
    for mut end in [&debt.ends.opener, &debt.ends.acceptor] {
        assert_eq!(
            end.read(&mut [0]).unwrap_err().kind(),
            ErrorKind::ConnectionReset
        );
    }
}

fn journals(state: &StateDirectory) -> Result<Vec<PathBuf>> {
    let files = fs::read_dir(&state.0)?.flatten().map(|entry| entry.path());
    Ok(files
        .filter(|file| file.extension().is_some_and(|it| it == "journal"))
        .collect())
}
