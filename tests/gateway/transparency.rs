//! Applications see what they would see without the gateway.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream, UdpSocket};
use std::time::Duration;

use anyhow::Result;
use longhaul::lab::PATIENCE;
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::testbed::Role;
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::units::Size;
use socket2::SockRef;

use crate::support::{SHORT_PATH, Site, Spliced};

#[test]
fn each_host_sees_the_others_own_address_and_port() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    for family in Family::BOTH {
        let Connection { opener, acceptor } = site.connect(family)?;
        assert_eq!(acceptor.peer_addr()?, opener.local_addr()?);
        say(&acceptor, &opener)?;
    }
    site.expect(Spliced {
        flows: 2,
        to_wan: 0,
        to_lan: 2 * GREETING.len() as u64,
    })
}

#[test]
fn a_half_closed_connection_still_carries_the_reply() -> Result<()> {
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    let size = Size::from_mib(1);
    for (asker, answerer) in [(&site.client, &site.server), (&site.server, &site.client)] {
        let Connection { opener, acceptor } = asker.connect_to(answerer, Family::V4)?;
        say(&opener, &acceptor)?;
        opener.shutdown(Shutdown::Write)?;
        assert_eq!((&acceptor).read(&mut [0])?, 0);
        Transfer::start(&acceptor, &opener, Load::Bytes(size), 1)?.finish()?;
    }
    site.expect(Spliced {
        flows: 2,
        to_wan: size.bytes(),
        to_lan: size.bytes(),
    })?;
    site.expect_ended("closed", 2)
}

#[test]
fn a_reset_from_either_side_stays_a_reset() -> Result<()> {
    let (site, _wan) = Site::emulated(&SHORT_PATH)?;
    for (quitter, other) in [(&site.client, &site.server), (&site.server, &site.client)] {
        let Connection { opener, acceptor } = quitter.connect_to(other, Family::V4)?;
        say(&opener, &acceptor)?;
        say(&acceptor, &opener)?;
        SockRef::from(&opener).set_linger(Some(Duration::ZERO))?;
        drop(opener);
        let error = (&acceptor).read(&mut [0]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ConnectionReset);
    }
    site.expect_ended("reset", 2)
}

#[test]
fn a_closed_port_still_refuses() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    for family in Family::BOTH {
        for (from, to) in [(&site.client, &site.server), (&site.server, &site.client)] {
            let error = from.connect((to.address(family), 9).into()).unwrap_err();
            let kind = error.downcast::<io::Error>()?.kind();
            assert_eq!(kind, ErrorKind::ConnectionRefused);
        }
    }
    assert_eq!(site.longhaul.metrics()?.flows(), 0);
    site.splices(&site.client, &site.server, Family::V4, Size::from_mib(1))
}

#[test]
fn udp_and_icmp_pass() -> Result<()> {
    let site = Site::cabled(Role::Router)?;
    for family in Family::BOTH {
        for (from, to) in [(&site.client, &site.server), (&site.server, &site.client)] {
            let (sender, receiver) = (udp(from, family)?, udp(to, family)?);
            sender.connect(receiver.local_addr()?)?;
            let mut buffer = [0; 5000];
            // The second is sent in fragments.
            for datagram in [&[1; 100][..], &[2; 4000]] {
                sender.send(datagram)?;
                let length = receiver.recv(&mut buffer)?;
                assert_eq!(&buffer[..length], datagram);
            }

            // Only an ICMP "port unreachable" can cause this error.
            sender.connect((to.address(family), 9))?;
            sender.send(GREETING)?;
            let error = sender.recv(&mut buffer).unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ConnectionRefused);
        }
    }
    site.splices(&site.client, &site.server, Family::V4, Size::from_mib(1))
}

const GREETING: &[u8] = b"hello";

fn say(mut speaker: &TcpStream, mut listener: &TcpStream) -> Result<()> {
    speaker.write_all(GREETING)?;
    let mut heard = [0; GREETING.len()];
    listener.read_exact(&mut heard)?;
    assert_eq!(heard, GREETING);
    Ok(())
}

fn udp(host: &Host, family: Family) -> Result<UdpSocket> {
    let bind = || UdpSocket::bind((host.address(family), 0));
    let socket = host.namespace.run(bind)?;
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}
