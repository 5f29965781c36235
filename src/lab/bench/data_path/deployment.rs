//! One contender, on a network of its own that is built like every other's.

use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::haproxy::{self, SPLICE};
use super::request_response::Lane;
use super::{Contender, Plan, Subject, Work, idle_flows};
use crate::lab::gateway::{Gateway, StateDirectory};
use crate::lab::host::{Connection, Family};
use crate::lab::path::{Path, named_paths};
use crate::lab::process::Process;
use crate::lab::testbed::{Role, Testbed, Wan};
use crate::units::{Rate, Size};

/// The clients that open connections at one time.
const LANES: usize = 8;
/// Of [`Work::Window`]. Only the round trip grows, so that packets come at the same pace.
const WINDOW_RATE: Rate = Rate::from_mbit(300);
const WINDOW_RTT: Duration = Duration::from_millis(5);

/// For all three machines of a cabled network, and so for HAProxy's sockets too.
const SETTINGS: [(&str, &str); 4] = [
    ("ipv4/tcp_congestion_control", "reno"),
    // Without delay, larger buffers would only be queues.
    ("ipv4/tcp_rmem", "4096 131072 6291456"),
    ("ipv4/tcp_wmem", "4096 16384 4194304"),
    // Otherwise short connections use up the ports within seconds.
    ("ipv4/tcp_max_tw_buckets", "0"),
];

#[derive(Debug)]
pub struct Deployment {
    pub bed: Testbed,
    pub wan: Option<Wan>,
    pub lanes: Vec<Lane>,
    proxy: Proxy,
    _state: StateDirectory,
    idle_flows: u32,
    /// The proxy's, before it had any flows.
    pub memory_at_start: Size,
}

#[derive(Debug)]
enum Proxy {
    None,
    Gateway(Gateway),
    Haproxy(Process),
}

impl Deployment {
    pub fn build(plan: &Plan, work: Work, subject: Subject) -> Result<Self> {
        let (bed, wan) = network(work, subject)?;
        let lanes = (0..LANES).map(|_| Lane::to(&bed.server));
        let mut lanes = lanes.collect::<Result<Vec<_>>>()?;
        let state = StateDirectory::default();
        let start =
            |more: &str| bed.start_gateway(&plan.binary, &(config(plan, work, &bed) + more));
        let proxy = match subject.through {
            Contender::Forwarding => Proxy::None,
            Contender::Gateway | Contender::GatewayCrowded => Proxy::Gateway(start("")?),
            Contender::GatewayState => Proxy::Gateway(start(&state.table())?),
            Contender::GatewayPassing => Proxy::Gateway(start("min_rtt = \"1m\"\n")?),
            Contender::Haproxy => Proxy::Haproxy(haproxy::start(&bed, &mut lanes, "")?),
            Contender::HaproxySplice => Proxy::Haproxy(haproxy::start(&bed, &mut lanes, SPLICE)?),
        };
        let idle_flows = match (work, subject.through) {
            (Work::Idle, _) => plan.idle_flows,
            (_, Contender::GatewayCrowded) => plan.idle_flows / 2,
            _ => 0,
        };
        let mut memory_at_start = Size::default();
        if let Proxy::Gateway(gateway) = &proxy {
            memory_at_start = gateway.process.resident_memory()?;
            idle_flows::gather(&bed.client, &lanes, gateway, idle_flows)?;
        }
        Ok(Self {
            bed,
            wan,
            lanes,
            proxy,
            _state: state,
            idle_flows,
            memory_at_start,
        })
    }

    pub fn connect(&self, count: usize) -> Result<Vec<Connection>> {
        let lanes = self.lanes.iter().cycle().take(count);
        let open_all = || lanes.map(Lane::open).collect::<Result<_>>();
        self.bed.client.namespace.run(open_all)
    }

    pub fn process(&self) -> Option<&Process> {
        match &self.proxy {
            Proxy::None => None,
            Proxy::Gateway(gateway) => Some(&gateway.process),
            Proxy::Haproxy(process) => Some(process),
        }
    }

    pub fn gateway(&self) -> Result<&Gateway> {
        match &self.proxy {
            Proxy::Gateway(gateway) => Ok(gateway),
            _ => anyhow::bail!("only the gateway can do this work"),
        }
    }

    /// A gateway that let the traffic pass would be credited with the kernel's speed.
    pub fn ensure_did(&self, work: Work, through: Contender) -> Result<()> {
        let Proxy::Gateway(gateway) = &self.proxy else {
            return Ok(());
        };
        let metrics = gateway.metrics()?;
        let total = |name| metrics.sum(name, &[]).unwrap_or(0.0) as u64;
        let lapses = total("longhaul_port_capture_lapses_total");
        ensure!(lapses == 0, "the gateway stalled: the machine is too busy");
        let (spliced, passed) = (metrics.flows(), total("longhaul_flows_bypassed_total"));
        let as_meant = match work {
            Work::Udp | Work::Bypass => spliced == 0,
            _ if through == Contender::GatewayPassing => spliced == 0 && passed > 0,
            _ => spliced > 100 * passed,
        };
        ensure!(
            as_meant,
            "the gateway spliced {spliced} connections and let {passed} pass"
        );
        let (held, wanted) = (idle_flows::size(gateway)?, self.idle_flows);
        ensure!(
            held >= wanted,
            "the gateway kept {held} of {wanted} idle flows"
        );
        Ok(())
    }
}

fn network(work: Work, subject: Subject) -> Result<(Testbed, Option<Wan>)> {
    let fast = named_paths().find(|(name, _)| *name == "fast");
    let path = match work {
        Work::Fast => fast.context("there is no fast path")?.1,
        Work::Window => Path::clean(WINDOW_RATE, (WINDOW_RTT * subject.scale()).into()),
        Work::UpPackets | Work::DownPackets => {
            let bed = cabled()?;
            bed.turn_offloads_off()?;
            return Ok((bed, None));
        }
        _ => return Ok((cabled()?, None)),
    };
    let (bed, wan) = Testbed::emulated(Role::Router, &path, 1)?;
    wan.emulator.deliver_singly();
    bed.acknowledge_every_packet()?;
    Ok((bed, Some(wan)))
}

fn cabled() -> Result<Testbed> {
    let bed = Testbed::cabled(Role::Router)?;
    for host in [&bed.client, &bed.gateway, &bed.server] {
        for (setting, value) in SETTINGS {
            host.namespace.set(setting, value)?;
        }
    }
    Ok(bed)
}

fn config(plan: &Plan, work: Work, bed: &Testbed) -> String {
    let workers = plan.workers.map(|count| format!("workers = {count}\n"));
    let mut config = workers.unwrap_or_default() + "[default]\nalgorithm = \"areno\"\n";
    if work == Work::Bypass {
        let server = bed.server.address(Family::V4);
        config += &format!(
            "[[destination]]\nname = \"server\"\nprefixes = [\"{server}/32\"]\n\
             algorithm = \"bypass\"\n"
        );
    }
    config
}
