//! The gateway at its limits, and under segments that no host sent.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use smoltcp::time::Duration;
use smoltcp::wire::{Ipv4Packet, TcpPacket, TcpSeqNumber};
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::{SHORT_PATH, Site, cabled, emulated, exchange, run};
use longhaul::lab::host::{Connection, Family, Host, Place, Subnet};
use longhaul::lab::path::Path;
use longhaul::lab::testbed::{Role, Testbed};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::lab::{PATIENCE, wait_until};
use longhaul::units::{Rate, Size};

const SOME: Size = Size::from_mib(4);

#[test]
fn a_thousand_senders_into_a_slow_link_stay_within_the_memory() -> Result<()> {
    let limit = Size::from_mib(16);
    let (bed, _wan) = emulated(&Path {
        buffer: Some(Size::from_bytes(64 << 10)),
        ..Path::clean(Rate::from_mbit(2), Duration::from_millis(2))
    })?;
    let site = with_memory(bed, limit)?;
    let crowd = (0..1000).map(|_| open_unblocking(&site));
    let crowd = crowd.collect::<Result<Vec<_>>>()?;

    wait_until("the buffers are full and the link has been busy", || {
        for ends in &crowd {
            push(ends)?;
            unless_blocked((&ends.acceptor).read(&mut [0; 1 << 16]))?;
        }
        let held = site.metric("longhaul_buffer_bytes", &[])?;
        assert!(held <= limit.bytes());
        Ok(held >= limit.bytes() / 4 * 3 && delivered(&site)? >= 256 << 10)
    })?;

    let peak = peak_resident(&site)?;
    println!("At most {peak} were resident.");
    assert!(peak.bytes() <= limit.bytes() + Size::from_mib(32).bytes());
    assert_eq!(site.longhaul.metrics()?.flows(), 1000);
    Ok(())
}

#[test]
fn stalled_flows_do_not_starve_a_live_one() -> Result<()> {
    let limit = Size::from_mib(4);
    let site = with_memory(cabled(Role::Router)?, limit)?;
    let held = || site.metric("longhaul_buffer_bytes", &[]);
    let live = site.connect(Family::V4)?;

    // Only the reserve is left, which is enough to accelerate in.
    let mut stalled = Vec::new();
    wait_until("paused readers have filled the buffers", || {
        stalled.push(open_unblocking(&site)?);
        stalled.iter().try_for_each(push)?;
        Ok(held()? >= limit.bytes() / 4 * 3)
    })?;
    exchange(&live, SOME)?;
    site.expect_ended("closed", 1)?;
    assert_eq!(ended(&site, "memory")?, 0);

    // Paused readers cannot take the reserve. Hosts that offer a window and then vanish can.
    let mut flows = Vec::new();
    for _ in 0..200 {
        let ends = open_unblocking(&site)?;
        let (from, to) = (ends.opener.local_addr()?, ends.opener.peer_addr()?);
        flows.push(format!("{} . {}", from.port(), to.port()));
        stalled.push(ends);
    }
    let rules = format!(
        "table ip vanished {{ chain input {{ type filter hook input priority 0;
            tcp sport . tcp dport {{ {} }} drop; }}; }}",
        flows.join(", ")
    );
    run(&site.server.namespace, "nft -f -", &rules)?;
    wait_until("unanswered flows have filled the reserve", || {
        stalled.iter().try_for_each(push)?;
        Ok(held()? >= limit.bytes() / 12 * 11 - (16 << 10))
    })?;

    // With nothing left, a connection may have to do without the gateway.
    exchange(&site.connect(Family::V4)?, SOME)?;

    run(&site.server.namespace, "nft delete table ip vanished", "")?;
    drop(stalled);
    wait_until("the memory is free again", || Ok(held()? == 0))
}

#[test]
fn past_max_flows_a_connection_passes_and_is_counted() -> Result<()> {
    let site = Site::configured(cabled(Role::Router)?, "[limits]\nmax_flows = 1")?;
    let first = site.connect(Family::V4)?;
    exchange(&site.connect(Family::V6)?, SOME)?;
    assert_eq!(bypassed(&site, "max_flows")?, 1);

    exchange(&first, SOME)?;
    site.expect_ended("closed", 1)?;
    site.splices(&site.client, &site.server, Family::V4, SOME)
}

#[test]
fn past_max_handshakes_a_connection_passes_and_is_counted() -> Result<()> {
    let site = Site::configured(cabled(Role::Router)?, "[limits]\nmax_handshakes = 1")?;
    let source = SocketAddr::new(site.server.address(Family::V4), 9);
    let nobody = SocketAddr::new(Place(Subnet::LAN, 99).address(Family::V4), 9);
    let forger = Forger::new(&site.server, source, nobody)?;
    wait_until("a SYN has gone unanswered", || {
        forger.send(SYN, TcpSeqNumber(1), TcpSeqNumber(0), &[])?;
        Ok(site.metric("longhaul_pending_handshakes", &[])? == 1)
    })?;

    exchange(&site.connect(Family::V4)?, SOME)?;
    assert_eq!(bypassed(&site, "max_handshakes")?, 1);
    assert_eq!(site.longhaul.metrics()?.flows(), 0);
    Ok(())
}

#[test]
fn forged_resets_syns_and_acks_do_nothing() -> Result<()> {
    const FAR: usize = 1 << 30;
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    let ends = site.connect(Family::V4)?;
    let (server, client) = (ends.acceptor.local_addr()?, ends.acceptor.peer_addr()?);
    let forger = Forger::new(&site.server, server, client)?;
    let transfer = Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(SOME), 1)?;
    let (theirs, ours) = forger.overhear()?;

    wait_until("the transfer is over", || {
        for seq in [ours + FAR, ours - 1000, ours + 1000] {
            forger.send(RST, seq, theirs, &[])?;
            forger.send(SYN, seq, theirs, &[])?;
            forger.send(SYN | RST, seq + 1, theirs, &[])?;
        }
        forger.send(ACK, ours, theirs + FAR, &[])?;
        forger.send(ACK, ours, theirs + FAR, b"forged")?;
        forger.send(ACK, ours, theirs - FAR, b"forged")?;
        Ok(transfer.receiver.is_finished())
    })?;
    transfer.finish()?;

    // Forged bytes would be at the head of this stream.
    Transfer::start(&ends.acceptor, &ends.opener, Load::Bytes(SOME), 2)?.finish()?;
    site.expect_ended("closed", 1)?;
    let refused = [("reason", "unacceptable")];
    assert!(site.metric("longhaul_discarded_segments_total", &refused)? > 0);
    Ok(())
}

/// The hosts' own buffers are kept small, since there will be many of them.
fn with_memory(bed: Testbed, limit: Size) -> Result<Site> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
    for (host, setting) in [(&bed.client, "wmem"), (&bed.server, "rmem")] {
        let setting = format!("ipv4/tcp_{setting}");
        host.namespace.set(&setting, "4096 65536 65536")?;
    }
    Site::configured(bed, &format!("[limits]\nmemory = '{limit}'"))
}

fn open_unblocking(site: &Site) -> Result<Connection> {
    let ends = site.connect(Family::V4)?;
    ends.opener.set_nonblocking(true)?;
    ends.acceptor.set_nonblocking(true)?;
    Ok(ends)
}

fn push(ends: &Connection) -> Result<()> {
    unless_blocked((&ends.opener).write(&[0; 1 << 16]))
}

fn unless_blocked(result: std::io::Result<usize>) -> Result<()> {
    match result {
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error.into()),
        _ => Ok(()),
    }
}

fn peak_resident(site: &Site) -> Result<Size> {
    let status = fs::read_to_string(format!("/proc/{}/status", site.longhaul.process.id()))?;
    let mut words = status.split_whitespace().skip_while(|&w| w != "VmHWM:");
    let kib: u64 = words.nth(1).context("no VmHWM")?.parse()?;
    Ok(Size::from_bytes(kib << 10))
}

fn delivered(site: &Site) -> Result<u64> {
    site.metric("longhaul_delivered_bytes_total", &[("leg", "wan")])
}

fn bypassed(site: &Site, reason: &str) -> Result<u64> {
    site.metric("longhaul_flows_bypassed_total", &[("reason", reason)])
}

fn ended(site: &Site, reason: &str) -> Result<u64> {
    site.metric("longhaul_flows_ended_total", &[("reason", reason)])
}

const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

/// Sends TCP segments from a host of the testbed, behind the back of its own TCP.
struct Forger {
    socket: Socket,
    from: SocketAddr,
    to: SocketAddr,
}

impl Forger {
    fn new(host: &Host, from: SocketAddr, to: SocketAddr) -> Result<Self> {
        let open = || Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::TCP));
        let socket = host.namespace.run(open)?;
        socket.set_read_timeout(Some(PATIENCE))?;
        Ok(Self { socket, from, to })
    }

    /// The sequence and acknowledgement numbers of the next segment that reaches the host.
    fn overhear(&self) -> Result<(TcpSeqNumber, TcpSeqNumber)> {
        let mut bytes = vec![0; 1 << 16];
        let len = (&self.socket).read(&mut bytes)?;
        let tcp = TcpPacket::new_checked(Ipv4Packet::new_checked(&bytes[..len])?.payload())?;
        Ok((tcp.seq_number(), tcp.ack_number()))
    }

    fn send(&self, flags: u8, seq: TcpSeqNumber, ack: TcpSeqNumber, data: &[u8]) -> Result<()> {
        let mut tcp = TcpPacket::new_unchecked([&[0; 20], data].concat());
        tcp.set_src_port(self.from.port());
        tcp.set_dst_port(self.to.port());
        tcp.set_seq_number(seq);
        tcp.set_ack_number(ack);
        tcp.set_header_len(20);
        tcp.set_syn(flags & SYN != 0);
        tcp.set_rst(flags & RST != 0);
        tcp.set_ack(flags & ACK != 0);
        tcp.fill_checksum(&self.from.ip().into(), &self.to.ip().into());
        self.socket.send_to(&tcp.into_inner(), &self.to.into())?;
        Ok(())
    }
}
