//! smoltcp's own socket as a host: a TCP that shares none of our mistakes.

use std::collections::VecDeque;

use crate::common::frames::{Parcel, endpoints};
use longhaul::tcp::earliest;
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet};
use smoltcp::phy::{Device, DeviceCapabilities, Medium, RxToken, TxToken};
use smoltcp::socket::tcp::{RecvError, Socket, SocketBuffer, State};
use smoltcp::time::Instant;
use smoltcp::wire::{HardwareAddress, IpCidr};

use super::host::{Host, Profile};
use super::stream;

pub struct SmoltcpHost {
    profile: Profile,
    device: Queues,
    interface: Interface,
    sockets: SocketSet<'static>,
    handle: SocketHandle,
    written: u64,
    read: u64,
    at_end: bool,
    next_read: Option<Instant>,
}

impl SmoltcpHost {
    pub fn new(profile: Profile) -> Self {
        let hosts = endpoints(profile.version);
        let (local, remote) = (hosts[profile.side], hosts[profile.side.other()]);
        let mut device = Queues::default();
        let mut config = Config::new(HardwareAddress::Ip);
        config.random_seed = profile.isn.into();
        let mut interface = Interface::new(config, &mut device, Instant::ZERO);
        interface.update_ip_addrs(|addresses| addresses.push(IpCidr::new(local.addr, 24)).unwrap());

        let buffer = |len| SocketBuffer::new(vec![0; len]);
        let mut socket = Socket::new(buffer(profile.buffer as usize), buffer(32 << 10));
        if profile.opens {
            socket.connect(interface.context(), remote, local).unwrap();
        } else {
            socket.listen(local).unwrap();
        }
        let mut sockets = SocketSet::new(Vec::new());
        let handle = sockets.add(socket);
        Self {
            profile,
            device,
            interface,
            sockets,
            handle,
            written: 0,
            read: 0,
            at_end: false,
            next_read: None,
        }
    }

    fn run_application(&mut self, now: Instant) {
        let socket = self.sockets.get_mut::<Socket>(self.handle);
        if socket.may_send() {
            let room = (socket.send_capacity() - socket.send_queue()) as u64;
            let bytes = stream(self.written..self.profile.writes.min(self.written + room));
            self.written += socket.send_slice(&bytes).unwrap() as u64;
            if self.written == self.profile.writes {
                socket.close();
            }
        }
        let reads = self.profile.reader.wakes(now, &mut self.next_read);
        while reads && !self.at_end {
            match socket.recv(|bytes| (bytes.len(), bytes.to_vec())) {
                Ok(bytes) if !bytes.is_empty() => {
                    let span = self.read..self.read + bytes.len() as u64;
                    self.read = span.end;
                    assert!(bytes == stream(span.clone()), "wrong bytes in {span:?}");
                }
                Err(RecvError::Finished) => self.at_end = true,
                _ => break,
            }
        }
    }
}

impl Host for SmoltcpHost {
    fn receive(&mut self, _now: Instant, bytes: Vec<u8>) {
        self.device.incoming.push_back(bytes);
    }

    fn poll(&mut self, now: Instant) -> Vec<Parcel> {
        self.interface
            .poll(now, &mut self.device, &mut self.sockets);
        self.run_application(now);
        self.interface
            .poll(now, &mut self.device, &mut self.sockets);
        std::mem::take(&mut self.device.outgoing)
    }

    fn deadline(&mut self, now: Instant) -> Option<Instant> {
        let read = self.next_read.filter(|_| !self.at_end);
        earliest([self.interface.poll_at(now, &self.sockets), read])
    }

    fn outcome(&self) -> Option<u64> {
        let state = self.sockets.get::<Socket>(self.handle).state();
        (self.at_end && matches!(state, State::Closed | State::TimeWait)).then_some(self.read)
    }
}

#[derive(Default)]
struct Queues {
    incoming: VecDeque<Vec<u8>>,
    outgoing: Vec<Parcel>,
}

struct Incoming(Vec<u8>);
struct Outgoing<'a>(&'a mut Vec<Parcel>);

impl Device for Queues {
    type RxToken<'a> = Incoming;
    type TxToken<'a> = Outgoing<'a>;

    fn receive(&mut self, _now: Instant) -> Option<(Incoming, Outgoing<'_>)> {
        Some((
            Incoming(self.incoming.pop_front()?),
            Outgoing(&mut self.outgoing),
        ))
    }

    fn transmit(&mut self, _now: Instant) -> Option<Outgoing<'_>> {
        Some(Outgoing(&mut self.outgoing))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = 1500;
        capabilities
    }
}

impl RxToken for Incoming {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, read: F) -> R {
        read(&self.0)
    }
}

impl TxToken for Outgoing<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, write: F) -> R {
        let mut bytes = vec![0; len];
        let result = write(&mut bytes);
        self.0.push(bytes.into());
        result
    }
}
