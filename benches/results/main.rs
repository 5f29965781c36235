//! Runs the published benchmarks, and writes `docs/results.md` with its plots.

mod data_path;
mod meter;
mod page;
mod plot;
#[path = "../../tests/common/process.rs"]
mod process;
mod sections;
mod small_buffers;

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use clap::Parser;

use meter::{Meter, SEEDS};
use page::Page;

const BINARY: &str = env!("CARGO_BIN_EXE_longhaul");
const DOCS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/docs");

#[derive(Parser)]
struct Args {
    /// Keep the figures of a run that was interrupted, and measure only the rest
    #[arg(long)]
    resume: bool,
    /// Cargo passes this
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> Result<()> {
    let mut meter = Meter::open(Args::parse().resume)?;
    let mut page = Page::default();
    for section in sections::ALL {
        section(&mut meter, &mut page)?;
    }
    small_buffers::section(&mut meter, &mut page)?;
    data_path::section(&mut meter, &mut page)?;
    page.write(&introduction()?)?;
    eprintln!("Wrote {DOCS}/results.md");
    Ok(())
}

fn introduction() -> Result<String> {
    let processors = fs::read_to_string("/proc/cpuinfo")?;
    let model = processors
        .lines()
        .find_map(|it| it.strip_prefix("model name")?.split(": ").nth(1));
    let (model, cores) = (
        model.unwrap_or("an unnamed processor"),
        std::thread::available_parallelism()?,
    );
    let machine = if processors.contains(" hypervisor") {
        "a virtual machine"
    } else {
        "a machine"
    };
    let release = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let linux = Vec::from_iter(release.split(['.', '-']).take(2)).join(".");
    let haproxy = Command::new("haproxy")
        .arg("-v")
        .output()
        .context("cannot run haproxy")?;
    let haproxy = String::from_utf8(haproxy.stdout)?;
    let haproxy = haproxy.split([' ', '-']).nth(2).unwrap_or_default();
    let seeds = SEEDS.len();
    Ok(format!(
        "# Results

One command measures everything on this page, and writes the page. It takes about half an hour, and needs root, HAProxy
and an idle machine.

```sh
cargo bench --bench results
```

## The machine and the method

The figures are from {machine} with {cores} cores ({model}), Linux {linux} and HAProxy {haproxy}.

Real Linux hosts send to each other through network namespaces, over [an emulated path](lab.md#named-paths). CUBIC and BBR are
hosts without a gateway. In the columns `areno` and `auto`, a Linux Reno host sends through a gateway that runs that
algorithm. The receiver checks every byte, and goodput counts only what it has received. Headers take 4.4% of a link, so
95.6% is the most that any sender can get.

Each figure is the median of {seeds} runs, which lose different packets. Such a median can still move by a fifth from one
measurement to the next, and CUBIC's on a lossy link by more. If the machine was too busy to deliver 98% of a run's
packets within 2 ms of their time, that run was repeated. **Bold figures are those where Longhaul loses by more than
5%**, and [the last section](#where-longhaul-loses) lists them.
"
    ))
}
