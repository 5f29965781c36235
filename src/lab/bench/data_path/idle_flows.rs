//! More idle flows than a process may have descriptors.
//!
//! Each is a real connection that carries a request and a reply. Then both hosts drop their sockets
//! in repair mode, which sends nothing, so that to the gateway the connection is open and silent.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::time::{Duration, Instant};
use std::{slice, thread};

use anyhow::{Context, Result, bail};
use nix::sys::socket::{setsockopt, sockopt};

use super::load::{self, Job};
use super::request_response::{Lane, Talk};
use crate::lab::gateway::Gateway;
use crate::lab::host::{Connection, Host};

/// Below the ephemeral range, so that no later connection takes an idle flow's place.
const PORTS: Range<u16> = 1024..32768;
/// Longer than any delayed ACK. One that found its socket gone would be answered with a reset.
const SETTLING: Duration = Duration::from_millis(250);
/// The connections that one lane holds while they settle.
const MOST_SETTLING: usize = 500;
/// A busy machine can lose a few flows to such resets, which further rounds make up for.
const ROUNDS: usize = 5;

/// Leaves `gateway` holding at least `wanted` flows.
pub fn gather(client: &Host, lanes: &[Lane], gateway: &Gateway, wanted: u32) -> Result<()> {
    let (mut first, mut held) = (PORTS.start, 0);
    for _ in 0..ROUNDS {
        let each = (wanted - held).div_ceil(lanes.len() as u32);
        let end = (u32::from(first) + each).min(PORTS.end.into()) as u16;
        let jobs = lanes
            .iter()
            .map(|lane| Box::new(move |_: &_| fill(lane, first..end)) as Job<'_>);
        load::alongside(&client.namespace, jobs.collect(), |_| Ok(()))?;
        (first, held) = (end, size(gateway)?);
        if held >= wanted {
            return Ok(());
        }
    }
    bail!("the gateway holds only {held} of {wanted} idle flows")
}

pub fn size(gateway: &Gateway) -> Result<u32> {
    let active = gateway.metrics()?.sum("longhaul_flows_active", &[]);
    Ok(active.unwrap_or(0.0) as u32)
}

fn fill(lane: &Lane, ports: Range<u16>) -> Result<()> {
    let (mut talk, mut settling) = (Talk::default(), VecDeque::new());
    for port in ports {
        let connection = lane.open_with(|socket| {
            // The lanes share these ports, and differ in the server's.
            socket.set_reuse_address(true)?;
            Ok(socket.bind(&SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)).into())?)
        })?;
        talk.round(slice::from_ref(&connection))?;
        settling.push_back((Instant::now(), connection));
        let surplus = settling.len().saturating_sub(MOST_SETTLING);
        settling.drain(..surplus).try_for_each(vanish)?;
    }
    settling.into_iter().try_for_each(vanish)
}

fn vanish((since, connection): (Instant, Connection)) -> Result<()> {
    thread::sleep(SETTLING.saturating_sub(since.elapsed()));
    for end in [connection.opener, connection.acceptor] {
        setsockopt(&end, sockopt::TcpRepair, &1).context("cannot put a socket in repair mode")?;
    }
    Ok(())
}
