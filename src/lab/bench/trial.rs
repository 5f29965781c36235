//! One run: a network, perhaps a gateway, and what they count while the flows last.

use std::time::{Duration, Instant};
use std::{path, thread};

use anyhow::{Context, Result, ensure};

use super::figures::{Figures, jain_index, mean};
use super::flows::{Flows, Record};
use super::{Case, Sender, Trial};
use crate::lab::emulator::Traffic;
use crate::lab::gateway::Gateway;
use crate::lab::host::{Connection, Family, Host};
use crate::lab::link::Counters;
use crate::lab::testbed::{Role, Testbed, Wan};
use crate::lab::traffic::{Load, Transfer};
use crate::units::Size;

/// Rates are sampled every two round trips, but no more often than a thread can keep time.
const SHORTEST_INTERVAL: Duration = Duration::from_millis(10);

/// Long enough for the flows before to have left the path.
const PAUSE_RTTS: u32 = 6;

pub fn run(Trial { case, seed }: Trial<'_>, binary: &path::Path) -> Result<Figures> {
    let mut network = Network::build(case, seed, binary)?;
    let interval = Duration::from(case.path.rtt * 2).max(SHORTEST_INTERVAL);
    let mut flows = Flows::new(network.connect(case)?, &case.workload, interval);
    flows.warm_up()?;
    let before = network.totals()?;
    flows.measure()?;
    let after = network.totals()?;
    let records = flows.finish()?;
    network.ensure_spliced(case)?;
    let completion = case
        .workload
        .then
        .map(|size| network.time_transfer(case, size))
        .transpose()?;
    Ok(Figures {
        completion_s: completion.map(|time| time.as_secs_f64()),
        ..figures(case, &records, &before, &after)
    })
}

struct Network {
    bed: Testbed,
    wan: Wan,
    gateway: Option<Gateway>,
}

/// Counted since the network was built.
struct Totals {
    traffic: Traffic,
    retransmissions: u64,
}

impl Network {
    fn build(case: &Case, seed: u64, binary: &path::Path) -> Result<Self> {
        let (bed, wan) = Testbed::emulated(Role::Router, &case.path, seed)?;
        if case.ecn {
            bed.client.ask_for_ecn()?;
            wan.rival.ask_for_ecn()?;
        }
        let gateway = match &case.sender {
            Sender::Direct(_) => None,
            Sender::Gateway(algorithm) => {
                let tables = format!("[default]\nalgorithm = {:?}", algorithm.name());
                Some(bed.start_gateway(binary, &tables)?)
            }
        };
        Ok(Self { bed, wan, gateway })
    }

    /// The sender's connections, then the rival's. They are opened together, to wait for one
    /// round trip only.
    fn connect(&self, case: &Case) -> Result<Vec<Connection>> {
        let client = self.client(case);
        let rival = case.rival.map(|linux| self.wan.rival.using(linux.name()));
        let hosts = [Some(&client), rival.as_ref()].into_iter().flatten();
        let openers =
            hosts.flat_map(|host| std::iter::repeat_n(host, case.workload.flows as usize));
        let server = &self.bed.server;
        thread::scope(|scope| {
            let open = |host| scope.spawn(move || Host::connect_to(host, server, Family::V4));
            let opening: Vec<_> = openers.map(open).collect();
            let opened = opening.into_iter().map(|thread| thread.join().ok());
            opened
                .map(|ends| ends.context("a thread panicked")?)
                .collect()
        })
    }

    fn time_transfer(&self, case: &Case, size: Size) -> Result<Duration> {
        thread::sleep((case.path.rtt * PAUSE_RTTS).into());
        let began = Instant::now();
        let ends = self.client(case).connect_to(&self.bed.server, Family::V4)?;
        Transfer::start(&ends.opener, &ends.acceptor, Load::Bytes(size), 0)?.finish()?;
        Ok(began.elapsed())
    }

    fn client(&self, case: &Case) -> Host {
        match case.sender {
            Sender::Direct(linux) => self.bed.client.using(linux.name()),
            Sender::Gateway(_) => self.bed.client.clone(),
        }
    }

    fn totals(&self) -> Result<Totals> {
        let traffic = self.wan.emulator.report()?;
        let retransmissions = match &self.gateway {
            None => self.bed.client.counter("TcpRetransSegs")?,
            Some(gateway) => {
                let name = "longhaul_retransmitted_segments_total";
                let total = gateway.metrics()?.sum(name, &[("leg", "wan")]);
                total.with_context(|| format!("the gateway has no {name}"))? as u64
            }
        };
        Ok(Totals {
            traffic,
            retransmissions,
        })
    }

    fn ensure_spliced(&mut self, case: &Case) -> Result<()> {
        let Some(gateway) = &mut self.gateway else {
            return Ok(());
        };
        gateway.ensure_spliced(case.workload.flows.into())?;
        let stalls = gateway
            .metrics()?
            .sum("longhaul_port_capture_lapses_total", &[]);
        let complaint = "the gateway stalled until traffic went around it: the machine is too busy";
        ensure!(stalls == Some(0.0), complaint);
        Ok(())
    }
}

fn figures(case: &Case, records: &[Record], before: &Totals, after: &Totals) -> Figures {
    let (own, rivals) = records.split_at(case.workload.flows as usize);
    let seconds = (case.workload.duration - case.workload.warm_up).as_secs_f64();
    let mbit = |flows: &[Record]| flows.iter().map(|flow| flow.bytes).sum::<f64>() * 8e-6 / seconds;
    let outbound = |count: fn(&Counters) -> u64| {
        (count(&after.traffic.outbound) - count(&before.traffic.outbound)) as f64
    };
    let acks = after.traffic.inbound.transmitted - before.traffic.inbound.transmitted;
    let packets = outbound(|link| link.transmitted).max(1.0);
    Figures {
        goodput_mbit: mbit(own),
        rival_mbit: case.rival.map(|_| mbit(rivals)),
        retransmissions: (after.retransmissions - before.retransmissions) as f64,
        queue_drops: outbound(|link| link.overflow_drops + link.early_drops),
        marks: outbound(|link| link.marks),
        queueing_ms: outbound(|link| link.total_queueing.total_micros()) / packets / 1e3,
        jain_index: jain_index(&Vec::from_iter(records.iter().map(|flow| flow.rate))),
        goodput_variation: mean(own.iter().filter_map(|flow| flow.goodput_variation)),
        arrival_variation: mean(own.iter().filter_map(|flow| flow.arrival_variation)),
        completion_s: None,
        late: (after.traffic.late - before.traffic.late) as f64 / (packets + acks as f64),
    }
}
