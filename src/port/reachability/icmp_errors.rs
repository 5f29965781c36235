//! Sends the "host unreachable" that a tunnel owes to the sender of an IPv4 SYN. For IPv6, the
//! kernel needs no route to do that itself.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};
use std::{iter, thread};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{
    IPV4_HEADER_LEN, Icmpv4DstUnreachable, Icmpv4Message, Icmpv4Packet, IpAddress, IpProtocol,
    Ipv4Packet, Ipv4Repr, TCP_HEADER_LEN, TcpPacket,
};

use super::QUEUED_SYNS;
use super::probe::{Outcome, Probe};
use crate::port::capture::devices::DeviceId;
use crate::port::kernel::netlink::Netlink;
use crate::wire::IpHeader;

/// The least time between two readings of the counters, each of which takes the kernel's lock on
/// all devices. It is also the wait for a refusal, which as a rule comes before `send` returns.
const ROUND: Duration = Duration::from_millis(5);
/// How long SYNs are looked into after the device has failed to send something. A worker may be
/// preempted between the write that failed and telling of its SYN.
const ALERT_TIME: Duration = Duration::from_millis(250);
/// RFC 792, in bytes.
const ICMP_HEADER_LEN: usize = 8;
/// The default TTL of RFC 1700.
const HOP_LIMIT: u8 = 64;

/// A SYN that the gateway has put back.
pub struct Syn {
    source: Ipv4Addr,
    destination: Ipv4Addr,
    /// Its IP header, and its TCP header without the options.
    quote: Vec<u8>,
}

impl Syn {
    pub fn of(ip: &IpHeader<'_>, packet: &[u8]) -> Option<Self> {
        let (IpAddress::Ipv4(source), IpAddress::Ipv4(destination), IpProtocol::Tcp) =
            (ip.source(), ip.destination(), ip.protocol)
        else {
            return None;
        };
        let quote = packet.get(..ip.len + TCP_HEADER_LEN)?;
        let tcp = TcpPacket::new_unchecked(&quote[ip.len..]);
        (tcp.syn() && !tcp.ack()).then(|| Self {
            source,
            destination,
            quote: quote.to_vec(),
        })
    }

    /// It arrives at the interface's ingress, where the kernel would drop a packet from one of this
    /// machine's addresses. So it comes in the destination's name.
    fn host_unreachable(&self) -> Vec<u8> {
        let header = Ipv4Repr {
            src_addr: self.destination,
            dst_addr: self.source,
            next_header: IpProtocol::Icmp,
            payload_len: ICMP_HEADER_LEN + self.quote.len(),
            hop_limit: HOP_LIMIT,
        };
        let mut packet = [&[0; IPV4_HEADER_LEN + ICMP_HEADER_LEN], &self.quote[..]].concat();
        let mut ip = Ipv4Packet::new_unchecked(&mut packet);
        header.emit(&mut ip, &ChecksumCapabilities::default());
        let mut icmp = Icmpv4Packet::new_unchecked(ip.payload_mut());
        icmp.set_msg_type(Icmpv4Message::DstUnreachable);
        icmp.set_msg_code(Icmpv4DstUnreachable::HostUnreachable.into());
        icmp.fill_checksum();
        packet
    }
}

/// Runs until the queue's sender has gone. The counters do not say whose packet has failed, so they
/// only tell when a probe is worth sending.
pub fn serve(interface: &DeviceId, queue: &Receiver<Syn>, send_to_lan: impl Fn(&[u8])) {
    let mut netlink = Netlink::new();
    let mut read_failures = || Some(netlink.device(&interface.name).ok()?.transmit_failures());
    // A first SYN may have failed before this thread runs, so no reading can serve as the start.
    let (mut failures, mut alert_until) = (Some(0), Instant::now());
    while let Ok(first) = queue.recv() {
        let syns = Vec::from_iter(iter::once(first).chain(queue.try_iter().take(QUEUED_SYNS)));
        let (now, latest) = (Instant::now(), read_failures());
        if std::mem::replace(&mut failures, latest) != latest {
            alert_until = now + ALERT_TIME;
        }
        if now < alert_until {
            answer_refused(interface, &syns, &send_to_lan);
        }
        thread::sleep(ROUND.saturating_sub(now.elapsed()));
    }
}

fn answer_refused(interface: &DeviceId, syns: &[Syn], send_to_lan: impl Fn(&[u8])) {
    let mut probes = BTreeMap::new();
    for syn in syns {
        let send = || Probe::send(interface, syn.destination.into(), 1);
        probes.entry(syn.destination).or_insert_with(send);
    }
    let deadline = Instant::now() + ROUND;
    for (destination, probe) in probes {
        if probe.is_ok_and(|probe| probe.outcome(deadline) == Outcome::Refused) {
            let refused = syns.iter().filter(|syn| syn.destination == destination);
            refused.for_each(|syn| send_to_lan(&syn.host_unreachable()));
        }
    }
}
