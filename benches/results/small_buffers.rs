//! The section on hosts whose socket buffers are small.

use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;

use super::meter::{Meter, SEEDS};
use super::page::Page;
use crate::process::ProcessExt;
use longhaul::lab::figures::Figures;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::Family;
use longhaul::lab::path::Path;
use longhaul::lab::statistics::median;
use longhaul::lab::testbed::{NIC, Role, Testbed};
use longhaul::lab::traffic::{Load, Transfer};
use longhaul::units::{Fraction, Rate};

const RULE: &str = "[default]\nalgorithm = 'auto'\nwindow_scale = true";
const WARM_UP: Duration = Duration::from_secs(5);
const MEASURED: Duration = Duration::from_secs(10);
const ATTEMPTS: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Buffer {
    Send,
    Receive,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Gateways {
    None,
    AtTheSender,
    Both,
    /// Both are stopped during the warm-up.
    Gone,
}

const ROWS: [(Buffer, Gateways, &str); 5] = [
    (Buffer::Send, Gateways::None, "None"),
    (
        Buffer::Send,
        Gateways::AtTheSender,
        "One, beside the sender",
    ),
    (Buffer::Receive, Gateways::None, "None"),
    (Buffer::Receive, Gateways::Both, "One at each end"),
    (
        Buffer::Receive,
        Gateways::Gone,
        "Both stop during the start-up",
    ),
];

pub fn section(meter: &mut Meter, page: &mut Page) -> Result<()> {
    page.say("## Small buffers");
    page.say(
        "A CUBIC host sends over a path of 50 Mbit/s, 150 ms and 0.1% loss, and one of the two hosts has a socket buffer of 64 KiB. The \
         gateways run `auto` with [`window_scale`](site.md#hosts-with-small-buffers), which lifts a small receive window. The goodput \
         is that of 10 s, after 5 s of start-up. The last row shows that such a connection outlives the gateways.",
    );
    let mut rows = Vec::new();
    for (buffer, gateways, label) in ROWS {
        let mbit: f64 = meter.keep(format!("{buffer:?} {gateways:?}"), || {
            let runs = thread::scope(|scope| {
                let threads =
                    SEEDS.map(|seed| scope.spawn(move || undisturbed(buffer, gateways, seed)));
                threads.map(|it| it.join().expect("a run does not panic"))
            });
            median(runs.into_iter().collect::<Result<Vec<_>>>()?).context("there is no run")
        })?;
        rows.push(vec![
            format!("{buffer:?}"),
            label.into(),
            format!("{mbit:.1}"),
        ]);
    }
    page.table(&["Small buffer", "Gateways", "Mbit/s"], 2, rows);
    Ok(())
}

fn undisturbed(buffer: Buffer, gateways: Gateways, seed: u64) -> Result<f64> {
    let mut runs = (0..ATTEMPTS).map(|_| run(buffer, gateways, seed));
    let sound = runs.find(|run| !run.as_ref().is_ok_and(Figures::is_late));
    Ok(sound.context("each attempt was disturbed")??.goodput_mbit)
}

fn run(buffer: Buffer, gateways: Gateways, seed: u64) -> Result<Figures> {
    let path = Path {
        outbound_loss: Fraction::new(0.001),
        ..Path::clean(
            Rate::from_mbit(50),
            smoltcp::time::Duration::from_millis(150),
        )
    };
    let (bed, wan) = Testbed::emulated(Role::Router, &path, seed)?;
    match buffer {
        Buffer::Send => bed
            .client
            .namespace
            .set("ipv4/tcp_wmem", "4096 65536 65536")?,
        Buffer::Receive => bed
            .server
            .namespace
            .set("ipv4/tcp_rmem", "4096 65536 65536")?,
    }
    let (binary, mut running) = (super::BINARY.as_ref(), Vec::new());
    if gateways != Gateways::None {
        running.push(bed.start_gateway(binary, RULE)?);
    }
    if matches!(gateways, Gateways::Both | Gateways::Gone) {
        running.push(Gateway::start(binary, &bed.server.namespace, NIC, RULE)?);
    }
    let ends = bed
        .client
        .using("cubic")
        .connect_to(&bed.server, Family::V4)?;
    let transfer = Transfer::start(
        &ends.opener,
        &ends.acceptor,
        Load::Time(WARM_UP + MEASURED),
        seed,
    )?;
    thread::sleep(WARM_UP / 2);
    for gateway in running.iter_mut().filter(|_| gateways == Gateways::Gone) {
        gateway.process.signal(Signal::SIGTERM)?;
    }
    thread::sleep(WARM_UP / 2);
    let before = transfer.progress().bytes();
    let (bytes, traffic) = (transfer.finish()?.bytes() - before, wan.emulator.report()?);
    Ok(Figures {
        goodput_mbit: Rate::of(bytes as f64, MEASURED.into()).mbit(),
        late: traffic.late as f64
            / (traffic.outbound.transmitted + traffic.inbound.transmitted) as f64,
        ..Figures::default()
    })
}
