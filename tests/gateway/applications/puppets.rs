//! Hosts that are played frame by frame, for what not every kernel's TCP can send.
//!
//! They stand on the client's and the server's wire, with addresses that neither kernel owns.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::time::Instant;

use anyhow::{Context, Result, bail};
use pnet_datalink::{Channel, Config, DataLinkReceiver, DataLinkSender};
use smoltcp::wire::{Ipv4Packet, TcpPacket, TcpSeqNumber, checksum};

use super::compare::{Medium, Net, Setup};
use longhaul::lab::PATIENCE;
use longhaul::lab::host::{Family, Host, Place, Subnet};
use longhaul::lab::testbed::{NIC, Role};

pub const BRIDGED: Setup = Setup::on(Medium::Cables(Role::Bridge));

pub const SYN: u16 = 0x002;
pub const ACK: u16 = 0x010;
pub const ECE: u16 = 0x040;
pub const CWR: u16 = 0x080;
pub const AE: u16 = 0x100;

const TCP: u8 = 6;
const IPV6_DESTINATION_OPTIONS: u8 = 60;

/// What all segments of a connection have. Both hosts' initial sequence number is 0.
#[derive(Debug, Clone, Copy)]
pub struct Script {
    pub family: Family,
    /// VLAN tags, as they are on the wire.
    pub tags: &'static [u8],
    /// IPv4 options, or the 6 bytes of options in an IPv6 extension header.
    pub ip_options: &'static [u8],
    pub tcp_options: &'static [u8],
    /// More flags for the SYN and for the SYN-ACK.
    pub opening_flags: [u16; 2],
}

impl Script {
    pub const PLAIN: Self = Self {
        family: Family::V4,
        tags: &[],
        ip_options: &[],
        tcp_options: &[],
        opening_flags: [0; 2],
    };

    pub fn segment(self, flags: u16, seq: i32, ack: i32) -> Segment {
        Segment {
            script: self,
            flags,
            seq,
            ack,
            payload: &[],
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Segment {
    script: Script,
    flags: u16,
    seq: i32,
    ack: i32,
    payload: &'static [u8],
}

impl Segment {
    pub fn carrying(self, payload: &'static [u8]) -> Self {
        Self { payload, ..self }
    }

    fn frame(&self, from: u8, to: u8) -> Vec<u8> {
        let script = &self.script;
        let [source, destination] =
            [from, to].map(|n| Place(Subnet::WAN, n).address(script.family));
        let mut bytes = [&[0; 20], script.tcp_options, self.payload].concat();
        bytes[12..14].copy_from_slice(&self.flags.to_be_bytes());
        let mut tcp = TcpPacket::new_unchecked(&mut bytes);
        tcp.set_src_port(from.into());
        tcp.set_dst_port(to.into());
        tcp.set_seq_number(TcpSeqNumber(self.seq));
        tcp.set_ack_number(TcpSeqNumber(self.ack));
        tcp.set_header_len(20 + script.tcp_options.len() as u8);
        tcp.set_window_len(60_000);
        tcp.fill_checksum(&source.into(), &destination.into());
        let ether_type = match script.family {
            Family::V4 => [0x08, 0x00],
            Family::V6 => [0x86, 0xdd],
        };
        let ip = ip_header(source, destination, script.ip_options, bytes.len());
        let link = [&mac(to)[..], &mac(from), script.tags, &ether_type].concat();
        [link, ip, bytes].concat()
    }
}

/// The headers before `length` bytes of TCP.
pub fn ip_header(source: IpAddr, destination: IpAddr, options: &[u8], length: usize) -> Vec<u8> {
    let octets = |address| match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    };
    let addresses = [octets(source), octets(destination)].concat();
    if source.is_ipv4() {
        let [high, low] = ((20 + options.len() + length) as u16).to_be_bytes();
        let version = 0x45 + options.len() as u8 / 4;
        let fixed = [version, 0, high, low, 0, 0, 0x40, 0, 64, TCP, 0, 0];
        let mut header = [&fixed[..], &addresses, options].concat();
        let sum = !checksum::data(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        return header;
    }
    let (next, extension) = match options {
        [] => (TCP, Vec::new()),
        _ => (IPV6_DESTINATION_OPTIONS, [&[TCP, 0], options].concat()),
    };
    let [high, low] = ((extension.len() + length) as u16).to_be_bytes();
    [
        &[0x60, 0, 0, 0, high, low, next, 64][..],
        &addresses,
        &extension,
    ]
    .concat()
}

fn mac(number: u8) -> [u8; 6] {
    [2, 0, 0, 0, 0, number]
}

pub struct Puppets {
    pub lan: Puppet,
    pub wan: Puppet,
}

impl Puppets {
    pub fn new(net: &Net) -> Result<Self> {
        Ok(Self {
            lan: Puppet::new(&net.client, 101, 102)?,
            wan: Puppet::new(&net.server, 102, 101)?,
        })
    }

    /// Plays a handshake from the LAN, and returns the SYN and the SYN-ACK as they arrived.
    pub fn open(&mut self, script: &Script) -> Result<[Arrival; 2]> {
        let [asks, agrees] = script.opening_flags;
        self.lan.send(&script.segment(SYN | asks, 0, 0))?;
        let syn = self.wan.next(|arrival| arrival.syn)?;
        self.wan.send(&script.segment(SYN | ACK | agrees, 0, 1))?;
        let syn_ack = self.lan.next(|arrival| arrival.syn)?;
        self.lan.send(&script.segment(ACK, 1, 1))?;
        self.wan.await_ack(1)?;
        Ok([syn, syn_ack])
    }
}

pub struct Puppet {
    own: u8,
    peer: u8,
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
}

/// A segment from the other puppet, or in its name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Arrival {
    /// Without its outer VLAN tag, which the kernel keeps from a raw socket.
    pub frame: Vec<u8>,
    pub payload: Vec<u8>,
    syn: bool,
    ack: i32,
}

impl Puppet {
    fn new(host: &Host, own: u8, peer: u8) -> Result<Self> {
        let channel = host.namespace.run(|| {
            let mut interfaces = pnet_datalink::interfaces().into_iter();
            let nic = interfaces.find(|interface| interface.name == NIC);
            let config = Config {
                read_timeout: Some(PATIENCE),
                ..Config::default()
            };
            anyhow::Ok(pnet_datalink::channel(&nic.context("no NIC")?, config)?)
        })?;
        let Channel::Ethernet(sender, receiver) = channel else {
            bail!("{NIC} is not an Ethernet interface");
        };
        Ok(Self {
            own,
            peer,
            sender,
            receiver,
        })
    }

    pub fn send(&mut self, segment: &Segment) -> Result<()> {
        let frame = segment.frame(self.own, self.peer);
        let sent = self.sender.send_to(&frame, None);
        Ok(sent.context("the frame is too long")??)
    }

    pub fn next_data(&mut self) -> Result<Arrival> {
        self.next(|arrival| !arrival.payload.is_empty())
    }

    pub fn await_ack(&mut self, ack: i32) -> Result<()> {
        self.next(|arrival| arrival.ack == ack).map(drop)
    }

    fn next(&mut self, wanted: impl Fn(&Arrival) -> bool) -> Result<Arrival> {
        let began = Instant::now();
        while began.elapsed() < PATIENCE {
            let frame = match self.receiver.next() {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other.context("no frame came")?,
            };
            if frame.starts_with(&mac(self.own))
                && let Some(arrival) = Arrival::parse(frame).filter(&wanted)
            {
                return Ok(arrival);
            }
        }
        bail!("the awaited segment did not come")
    }
}

impl Arrival {
    fn parse(frame: &[u8]) -> Option<Self> {
        let mut typed = &frame[12..];
        while typed.starts_with(&[0x81, 0x00]) {
            typed = &typed[4..];
        }
        let tcp = match typed {
            [0x08, 0x00, ip @ ..] => Ipv4Packet::new_checked(ip).ok()?.payload(),
            [0x86, 0xdd, ip @ ..] if ip[6] == TCP => &ip[40..],
            [0x86, 0xdd, ip @ ..] => &ip[48..],
            _ => return None,
        };
        let tcp = TcpPacket::new_checked(tcp).ok()?;
        Some(Self {
            frame: frame.to_vec(),
            payload: tcp.payload().to_vec(),
            syn: tcp.syn(),
            ack: tcp.ack_number().0,
        })
    }
}
