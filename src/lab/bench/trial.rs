//! One run: a network, perhaps gateways, and what they count while the workload lasts.

use std::time::Duration;
use std::{path, thread};

use anyhow::Result;

use super::flows::{Flows, Record};
use super::network::{Network, Totals};
use super::ping::ping;
use super::{Event, Trial, transfers};
use crate::daemon::http::block_on;
use crate::lab::case::{IDLE_TIME, SiteLoad, Workload};
use crate::lab::figures::{Figures, Run};
use crate::lab::joined;
use crate::lab::link::Counters;
use crate::lab::statistics::{jain, mean};

type Watch<'a> = &'a (dyn Fn(Event<'_>) + Sync);

pub fn run(Trial { case, seed }: Trial<'_>, binary: &path::Path, watch: Watch<'_>) -> Result<Run> {
    let mut network = Network::build(case, seed, binary)?;
    let (mut run, mut spliced) = (Run::default(), case.workload.count());
    match &case.workload {
        Workload::Bulk { .. } | Workload::Browsing => run.figures = bulk(&network, watch)?,
        Workload::Site(load) => run.figures = site(&network, *load)?,
        Workload::Transfers(load) => {
            let arrivals = load.arrivals(&case.path, case.duration, seed);
            let before = network.totals()?;
            run.completions = block_on(transfers::run(&network, &arrivals))?;
            run.figures = counted(&before, &network.totals()?);
            spliced = run.completions.iter().filter_map(|it| it.time).count();
            let early = arrivals.starts().partition_point(|&it| it < case.warm_up);
            run.completions.drain(..early);
        }
    }
    if let Some(plan) = case.follow_up() {
        spliced += plan.connections;
        run.figures.completion_s = block_on(transfers::follow_up(&network, plan))?;
    }
    // A gateway that has stalled until traffic went around it has spoilt the whole run.
    if network.check_gateways(spliced as u64)? > 0 {
        run.figures.late = 1.0;
    }
    Ok(run)
}

fn bulk(network: &Network<'_>, watch: Watch<'_>) -> Result<Figures> {
    let case = network.case;
    let mut flows = Flows::warm_up(case, network.connect()?)?;
    let before = network.totals()?;
    flows.measure(|time, goodputs| watch(Event::Goodputs(case, time, goodputs)))?;
    let (after, records) = (network.totals()?, flows.finish()?);
    let (own, rivals) = records.split_at(case.workload.count());
    let seconds = Duration::from(case.duration - case.warm_up).as_secs_f64();
    let mbit = |flows: &[Record]| flows.iter().map(|flow| flow.bytes).sum::<f64>() * 8e-6 / seconds;
    Ok(Figures {
        flows: own.len(),
        goodput_mbit: mbit(own),
        rival_mbit: case.rival.map(|_| mbit(rivals)),
        jain: jain(records.iter().map(|flow| flow.rate)),
        variation: mean(own.iter().filter_map(|flow| flow.arrival_variation)),
        goodput_variation: mean(own.iter().filter_map(|flow| flow.goodput_variation)),
        ..counted(&before, &after)
    })
}

fn site(network: &Network<'_>, load: SiteLoad) -> Result<Figures> {
    let (case, [client, server]) = (network.case, &network.hosts());
    let idle = ping(client, server, (IDLE_TIME + case.path.rtt).into())?;
    let mut connections = network.connect()?;
    for ends in &mut connections[load.uploads as usize..] {
        std::mem::swap(&mut ends.opener, &mut ends.acceptor);
    }
    let mut flows = Flows::warm_up(case, connections)?;
    let before = network.totals()?;
    let loaded = thread::scope(|scope| {
        let pinging = scope.spawn(|| ping(client, server, (case.duration - case.warm_up).into()));
        flows.measure(|_, _| {})?;
        joined(pinging.join())
    })?;
    let late = counted(&before, &network.totals()?).late;
    let goodputs = Vec::from_iter(flows.finish()?.iter().map(|flow| flow.rate * 8e-6));
    let (uploads, downloads) = goodputs.split_at(load.uploads as usize);
    let figures = Figures::of_site(uploads, downloads, &idle, &loaded);
    Ok(Figures { late, ..figures })
}

/// What the emulator and the sender have counted between two moments.
fn counted(before: &Totals, after: &Totals) -> Figures {
    let (earlier, later) = (&before.traffic, &after.traffic);
    let outbound =
        |count: fn(&Counters) -> u64| (count(&later.outbound) - count(&earlier.outbound)) as f64;
    let packets = outbound(|link| link.transmitted).max(1.0);
    let inbound = (later.inbound.transmitted - earlier.inbound.transmitted) as f64;
    Figures {
        retransmissions: (after.retransmissions - before.retransmissions) as f64,
        random_drops: outbound(|link| link.random_drops),
        queue_drops: outbound(|link| link.overflow_drops + link.early_drops),
        marks: outbound(|link| link.marks),
        queueing_ms: outbound(|link| link.total_queueing.total_micros()) / packets / 1e3,
        late: (later.late - earlier.late) as f64 / (packets + inbound),
        ..Figures::default()
    }
}
