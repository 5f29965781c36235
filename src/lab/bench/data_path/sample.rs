//! One sample: a load, and what the counters say about it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use super::bulk;
use super::deployment::Deployment;
use super::load::{self, Job, Progress};
use super::{Measure, Plan, Subject, Work, idle_flows, request_response};
use crate::lab::process::Process;
use crate::wire::Side;

#[derive(Debug)]
pub struct Sample {
    pub readings: Vec<(Measure, f64)>,
    pub cores: Option<f64>,
    /// Only for bulk transfers.
    pub cost: Cost,
}

/// Seconds of processor time for each gigabyte that arrived.
#[derive(Debug, Clone, Copy, Default)]
pub struct Cost {
    /// The proxy's own, with the kernel's work in its system calls.
    pub proxy: Option<f64>,
    /// The whole machine's, with the sending and receiving hosts.
    pub machine: Option<f64>,
}

pub fn take(plan: &Plan, work: Work, subject: Subject, deployment: &Deployment) -> Result<Sample> {
    let sampler = Sampler {
        deployment,
        duration: plan.duration,
    };
    let sample = match work {
        Work::Up | Work::UpPackets | Work::Bypass => sampler.bulk(1, Side::Lan),
        Work::Down | Work::DownPackets => sampler.bulk(1, Side::Wan),
        Work::Up64 => sampler.bulk(64, Side::Lan),
        Work::Down64 => sampler.bulk(64, Side::Wan),
        Work::Short => sampler.short_connections(),
        Work::Latency => sampler.latency(),
        Work::Fast | Work::Window => sampler.emulated(),
        Work::Udp => sampler.datagrams(),
        Work::Idle => sampler.idle(),
        Work::Flows => sampler.busy_flows(plan.busy_flows(subject)),
    }?;
    deployment.ensure_did(work, subject.through)?;
    Ok(sample)
}

struct Sampler<'a> {
    deployment: &'a Deployment,
    duration: Duration,
}

/// Counters as they stand at one moment.
struct Totals {
    at: Instant,
    done: u64,
    cpu: Option<Duration>,
    machine_cpu: Duration,
    /// That the gateway has read from the LAN and from the WAN.
    frames: [f64; 2],
    /// That the emulated path has carried outbound, and delivered late in either direction.
    packets: u64,
    late: u64,
}

/// The totals after the warm-up, and at the end.
struct Span([Totals; 2]);

impl Sampler<'_> {
    fn bulk(&self, flows: usize, source: Side) -> Result<Sample> {
        let connections = self.deployment.connect(flows)?;
        let span = self.run(bulk::jobs(&connections, source))?;
        let gigabytes = span.growth(|totals| totals.done as f64) / 1e9;
        let cost = Cost {
            proxy: span.cpu_seconds().map(|busy| busy / gigabytes),
            machine: Some(span.growth(|totals| totals.machine_cpu.as_secs_f64()) / gigabytes),
        };
        let sample = span.sample([span.goodput()]);
        Ok(Sample { cost, ..sample })
    }

    fn short_connections(&self) -> Result<Sample> {
        let jobs = self.deployment.lanes.iter().map(|lane| {
            Box::new(move |progress: &_| request_response::short_connections(lane, progress))
                as Job<'_>
        });
        let span = self.run(jobs.collect())?;
        Ok(span.sample([(Measure::Connections, span.pace())]))
    }

    fn latency(&self) -> Result<Sample> {
        let (span, mut timings) = self.requests(1)?;
        ensure!(!timings.is_empty(), "no reply came in time");
        timings.sort_unstable();
        let micros = |percent: usize| timings[timings.len() * percent / 100].as_secs_f64() * 1e6;
        Ok(span.sample([
            (Measure::MedianLatency, micros(50)),
            (Measure::TailLatency, micros(99)),
        ]))
    }

    fn emulated(&self) -> Result<Sample> {
        let connections = self.deployment.connect(1)?;
        let span = self.run(bulk::jobs(&connections, Side::Lan))?;
        let acks = span.growth(|totals| totals.frames[1]);
        let packets = span.growth(|totals| totals.packets as f64);
        let late = span.growth(|totals| totals.late as f64);
        Ok(span.sample([
            span.goodput(),
            span.cost_of(packets),
            (Measure::Acks, acks / span.seconds()),
            (Measure::AcksPerPacket, acks / packets),
            (Measure::LatePackets, 100.0 * late / (packets + acks)),
        ]))
    }

    fn datagrams(&self) -> Result<Sample> {
        let server = &self.deployment.bed.server;
        let span = self.run(vec![Box::new(|progress| {
            request_response::datagrams(server, progress)
        })])?;
        Ok(span.sample([(Measure::Datagrams, span.pace())]))
    }

    fn idle(&self) -> Result<Sample> {
        let span = self.run(Vec::new())?;
        let gateway = self.deployment.gateway()?;
        let flows = f64::from(idle_flows::size(gateway)?);
        let memory = gateway.process.resident_memory()?.bytes() as f64;
        let growth = memory - self.deployment.memory_at_start.bytes() as f64;
        Ok(span.sample([
            (Measure::FlowMemory, growth / flows),
            (Measure::Flows, flows),
        ]))
    }

    fn busy_flows(&self, flows: usize) -> Result<Sample> {
        let (span, _) = self.requests(flows)?;
        let frames = span.growth(|totals| totals.frames.iter().sum());
        Ok(span.sample([span.cost_of(frames), (Measure::Flows, flows as f64)]))
    }

    fn requests(&self, flows: usize) -> Result<(Span, Vec<Duration>)> {
        let (connections, mut timings) = (self.deployment.connect(flows)?, Vec::new());
        let span = self.run(vec![Box::new(|progress| {
            request_response::requests(&connections, &mut timings, progress)
        })])?;
        Ok((span, timings))
    }

    fn run(&self, jobs: Vec<Job<'_>>) -> Result<Span> {
        // Slow start takes a while on a path with delay.
        let warm_up = self.duration / if self.deployment.wan.is_some() { 2 } else { 10 };
        let (client, is_idle) = (&self.deployment.bed.client.namespace, jobs.is_empty());
        let look = |progress: &Progress| self.totals(progress, is_idle);
        load::observe(client, jobs, warm_up, self.duration, look).map(Span)
    }

    /// An idle gateway is not scraped, which would be most of its work.
    fn totals(&self, progress: &Progress, is_idle: bool) -> Result<Totals> {
        let mut frames = [0.0; 2];
        if let (Ok(gateway), false) = (self.deployment.gateway(), is_idle) {
            let (metrics, name) = (gateway.metrics()?, "longhaul_port_received_frames_total");
            let count = |leg| metrics.total(name, &[("leg", leg)]);
            frames = [count("lan")? as f64, count("wan")? as f64];
        }
        let wan = self.deployment.wan.as_ref();
        let traffic = wan.map(|wan| wan.emulator.report()).transpose()?;
        let process = self.deployment.process();
        Ok(Totals {
            at: Instant::now(),
            done: progress.done(),
            cpu: process.map(Process::cpu_time).transpose()?,
            machine_cpu: machine_cpu_time()?,
            frames,
            packets: traffic.map_or(0, |traffic| traffic.outbound.transmitted),
            late: traffic.map_or(0, |traffic| traffic.late),
        })
    }
}

/// What all processors have spent on programs, the kernel and interrupts.
fn machine_cpu_time() -> Result<Duration> {
    /// The columns of `/proc/stat` after its label: user, nice, system, irq and softirq. Their unit is 10 ms.
    const BUSY: [usize; 5] = [1, 2, 3, 6, 7];
    let text = std::fs::read_to_string("/proc/stat").context("cannot read /proc/stat")?;
    let ticks = |&column: &usize| text.split_whitespace().nth(column)?.parse::<u64>().ok();
    let total: Option<u64> = BUSY.iter().map(ticks).sum();
    let ticks = total.context("cannot understand /proc/stat")?;
    Ok(Duration::from_millis(10 * ticks))
}

impl Span {
    fn sample(&self, readings: impl Into<Vec<(Measure, f64)>>) -> Sample {
        Sample {
            readings: readings.into(),
            cores: self.cpu_seconds().map(|busy| busy / self.seconds()),
            cost: Cost::default(),
        }
    }

    fn goodput(&self) -> (Measure, f64) {
        (Measure::Goodput, self.pace() * 8e-6)
    }

    fn cost_of(&self, packets: f64) -> (Measure, f64) {
        let nanos = self.cpu_seconds().map_or(f64::NAN, |busy| busy * 1e9);
        (Measure::PacketCost, nanos / packets)
    }

    /// What the load got done in a second.
    fn pace(&self) -> f64 {
        self.growth(|totals| totals.done as f64) / self.seconds()
    }

    fn growth(&self, counter: impl Fn(&Totals) -> f64) -> f64 {
        counter(&self.0[1]) - counter(&self.0[0])
    }

    fn cpu_seconds(&self) -> Option<f64> {
        Some((self.0[1].cpu? - self.0[0].cpu?).as_secs_f64())
    }

    fn seconds(&self) -> f64 {
        (self.0[1].at - self.0[0].at).as_secs_f64()
    }
}
