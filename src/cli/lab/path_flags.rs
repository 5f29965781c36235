//! The flags that describe a path. `sim`, `bench` and `demo` share them.

use std::ops::RangeInclusive;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Arg;

use crate::lab::link::{Capacity, CapacityTrace, DelayTrace, Policer, QueueKind};
use crate::lab::path::{FULL_FRAME, NamedPath, Path, recording};
use crate::lab::sim::values;
use crate::units::{Duration, Fraction, Rate, Size, parse_duration};

/// The emulator's limits.
const RATES: RangeInclusive<Rate> = Rate::from_bits_per_second(64_000)..=Rate::from_mbit(1000);
const BUFFERS: RangeInclusive<Size> = Size::from_bytes(FULL_FRAME)..=Size::from_mib(1024);
const LONGEST_RTT: Duration = Duration::from_secs(5);
const MOST_LOSS: Fraction = Fraction::new(0.3);

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "The path")]
pub struct PathFlags {
    /// Start from a reference path (clean, shallow, lossy, long, fast, radio, satellite) or a field
    /// path (leo, cellular, wifi, cable, geo, jittery, stormy, policed, loaded). bench takes several
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = values::named_path)]
    path: Vec<NamedPath>,
    /// The capacity of the way out
    #[arg(long, value_parser = values::rate, allow_hyphen_values = true)]
    rate: Option<Rate>,
    /// The round-trip time with empty queues
    #[arg(long, value_parser = values::rtt, allow_hyphen_values = true)]
    rtt: Option<Duration>,
    /// Random loss on the way out [default: the named path's, or none]
    #[arg(long, allow_hyphen_values = true)]
    loss: Option<Fraction>,
    /// The bottleneck's buffer, such as 15packets or 1MB [default: the named path's, or 1BDP]
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    buffer: Option<String>,
    /// What the bottleneck does before its buffer is full: drop-tail does nothing, red marks where
    /// it can and otherwise drops, and mark-only (or mark) marks packets that would wait over 5 ms
    #[arg(long, value_parser = values::queue)]
    queue: Option<QueueKind>,
    /// The most extra delay that a packet meets in each direction
    #[arg(long, value_name = "TIME", value_parser = values::delay, allow_hyphen_values = true)]
    jitter: Option<Duration>,
    /// Deliver packets in bursts, this far apart on average
    #[arg(long, value_name = "TIME", value_parser = values::delay, allow_hyphen_values = true)]
    slot: Option<Duration>,
    /// Deliver only the last plain ACK of each burst
    #[arg(long)]
    thin_acks: bool,
    /// Add a delay in each direction that wanders between zero and this
    #[arg(long, value_name = "TIME", value_parser = values::delay, allow_hyphen_values = true)]
    wander: Option<Duration>,
    /// Let the capacity rise and fall by up to about this factor
    #[arg(long, value_name = "FACTOR", value_parser = values::fading, allow_hyphen_values = true)]
    fading: Option<Capacity>,
    /// Change the route this often
    #[arg(long, value_name = "TIME", value_parser = values::duration, allow_hyphen_values = true)]
    handover_every: Option<Duration>,
    /// The most that a route adds to the round trip
    #[arg(long, value_name = "TIME", value_parser = values::delay, allow_hyphen_values = true)]
    handover_shift: Option<Duration>,
    /// How long each handover loses every packet
    #[arg(long, value_name = "TIME", value_parser = values::delay, allow_hyphen_values = true)]
    handover_gap: Option<Duration>,
    /// The capacity of the way back [default: that of the way out]
    #[arg(long, value_name = "RATE", value_parser = values::rate, allow_hyphen_values = true)]
    reverse_rate: Option<Rate>,
    /// The buffer of the way back [default: that of the way out]
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    reverse_buffer: Option<String>,
    /// Fill the way back with a CUBIC download
    #[arg(long)]
    download: bool,
    /// Drop the data that exceeds this rate, without queueing it
    #[arg(long, value_name = "RATE", value_parser = values::rate, allow_hyphen_values = true)]
    policer_rate: Option<Rate>,
    /// The policer's bucket [default: 100kB]
    #[arg(long, value_name = "AMOUNT", allow_hyphen_values = true)]
    policer_burst: Option<String>,
    /// Replay the capacity in this Mahimahi trace
    #[arg(long, value_name = "FILE", conflicts_with_all = ["rate", "fading"])]
    #[arg(value_parser = |file: &str| recording::capacity(file.as_ref()))]
    trace: Option<Arc<CapacityTrace>>,
    /// Add the one-way delays in this file, which has milliseconds for every 10 ms
    #[arg(long, value_name = "FILE")]
    #[arg(value_parser = |file: &str| recording::delays(file.as_ref()))]
    delays: Option<Arc<DelayTrace>>,
}

impl PathFlags {
    /// The name of the group that clap makes of these flags.
    pub const GROUP: &str = "PathFlags";

    /// The named paths with the flags' changes, or else the one that the flags describe. It is empty
    /// if they do neither.
    pub fn paths(&self) -> Result<Vec<NamedPath>> {
        let rate = self.rate.or(self.trace.as_ref().map(|it| it.mean_rate()));
        self.changed(match (rate, self.rtt) {
            _ if !self.path.is_empty() => self.path.clone(),
            (Some(rate), Some(rtt)) => vec![("custom", Path::clean(rate, rtt))],
            (None, None) => Vec::new(),
            _ => bail!("give both --rate and --rtt; --trace may stand for --rate"),
        })
    }

    pub fn one_path(&self) -> Result<NamedPath> {
        let one = self.paths()?.try_into().ok().map(|[path]: [_; 1]| path);
        one.context("give both --rate and --rtt, or one --path")
    }

    pub fn changed(&self, mut paths: Vec<NamedPath>) -> Result<Vec<NamedPath>> {
        paths.iter_mut().try_for_each(|it| self.apply(&mut it.1))?;
        Ok(paths)
    }

    fn apply(&self, path: &mut Path) -> Result<()> {
        path.rate = self.rate.unwrap_or(path.rate);
        path.rtt = self.rtt.unwrap_or(path.rtt);
        path.outbound_loss = self.loss.unwrap_or(path.outbound_loss);
        let faults = &mut path.faults;
        let handovers = &mut faults.handovers;
        for (flag, setting) in [
            (self.jitter, &mut faults.jitter),
            (self.slot, &mut faults.slot),
            (self.wander, &mut faults.wander),
            (self.handover_every, &mut handovers.every),
            (self.handover_shift, &mut handovers.shift),
            (self.handover_gap, &mut handovers.gap),
        ] {
            *setting = flag.unwrap_or(*setting);
        }
        faults.thin_acks |= self.thin_acks;
        path.download |= self.download;
        path.inbound_rate = self.reverse_rate.or(path.inbound_rate);
        if let Some(fading) = &self.fading {
            path.capacity = fading.clone();
        }
        if let Some(trace) = &self.trace {
            path.replay(Arc::clone(trace));
        }
        path.delays = self.delays.clone().or(path.delays.take());

        let room = |flag: &'static str, text: &Option<String>| {
            let room = text.as_ref().map(|it| values::room(it, path, FULL_FRAME));
            room.transpose().context(flag)
        };
        let reverse_buffer = room("--reverse-buffer", &self.reverse_buffer)?;
        let burst = room("--policer-burst", &self.policer_burst)?;
        path.buffer = room("--buffer", &self.buffer)?.or(path.buffer);
        let buffer = path.outbound().buffer;
        path.queue = self.queue.map_or(path.queue, |it| it.for_buffer(buffer));
        path.inbound_buffer = reverse_buffer.or(path.inbound_buffer);
        path.policer = Policer::amended(path.policer, self.policer_rate, burst);
        ensure!(
            burst.is_none() || path.policer.is_some(),
            "--policer-burst means nothing without --policer-rate; give both"
        );
        let checked = path.faults.check();
        checked.map_err(|it| anyhow!("--{}: {}", it.key.replace('_', "-"), it.problem))
    }
}

/// Narrows a flag to what the emulator and a kernel's TCP can do.
pub fn for_emulator(flag: Arg) -> Arg {
    match flag.get_id().as_str() {
        "rate" => flag.value_parser(|text: &str| emulable(text.parse()?)),
        "rtt" => flag.value_parser(|text: &str| {
            let rtt = Some(parse_duration(text)?).filter(|&it| it <= LONGEST_RTT);
            rtt.context("it must be 5s or less")
        }),
        "loss" => flag.value_parser(|text: &str| {
            let loss = Some(text.parse::<Fraction>()?).filter(|&it| it <= MOST_LOSS);
            loss.context("it must be 30% or less, or TCP can hardly connect")
        }),
        _ => flag,
    }
}

/// A trace, or a flag that depends on others, may still ask for more than the emulator can do.
pub fn ensure_emulable(path: &Path) -> Result<()> {
    emulable(path.rate)?;
    emulable(path.inbound().rate).context("--reverse-rate")?;
    let advice = "--buffer must be from one packet to 1GiB, such as 15packets or 1MB";
    ensure!(BUFFERS.contains(&path.outbound().buffer), advice);
    Ok(())
}

fn emulable(rate: Rate) -> Result<Rate> {
    let advice = "the emulator runs at 64kbit to 1Gbit; for more, use --no-emulator with the demo";
    RATES.contains(&rate).then_some(rate).context(advice)
}
