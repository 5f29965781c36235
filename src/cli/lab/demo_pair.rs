//! `longhaul demo --pair`: a download and a page, without and with a gateway at each end.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::own_binary;
use crate::cli::report::{self, Cell, Field, Format, Report};
use crate::lab::bench::Linux;
use crate::lab::host::Family;
use crate::lab::pair::{OBJECTS, Pair};
use crate::lab::path::Path;
use crate::lab::testbed::{Role, Testbed};
use crate::units::Rate;

/// The median of this many is shown, since one loss adds a round trip to a page.
const PAGES: usize = 5;

struct Figures {
    download: Rate,
    page: Duration,
}

/// The two networks are apart, and run at the same time.
pub fn run(path: &Path, duration: Duration) -> Result<()> {
    let (server, binary) = (best_sender()?.name(), own_binary()?);
    println!(
        "From a Linux {server} server: a download of {}, then {PAGES} pages of {OBJECTS} objects and {:.2} MB,\n\
         each on a new connection. The gateways have config/site.toml and config/hub.toml.\n",
        humantime::format_duration(duration),
        Pair::page_bytes() as f64 / 1e6,
    );
    let plain = Pair::open(path, server, None)?;
    let paired = Pair::open(path, server, Some(&binary))?;
    let (direct, through) = thread::scope(|scope| {
        let direct = scope.spawn(|| measure(plain, duration));
        let through = measure(paired, duration);
        anyhow::Ok((direct.join().expect("measuring does not panic")?, through?))
    })?;
    let rows = [direct.fields("direct"), through.fields("site and hub")];
    let table = Report::from_iter(rows).render(Format::Table)?;
    let gain = match direct.download > Rate::ZERO {
        true => format!(
            "{:.2}x the goodput",
            through.download.mbit() / direct.download.mbit()
        ),
        false => "no goodput to compare with".into(),
    };
    let time = through.page.div_duration_f64(direct.page);
    report::print(&format!(
        "{table}\nThrough the gateways: {gain}, and a page in {time:.2} of the time.\n"
    ))
}

/// The hardest one to beat among those that the kernel lets us use.
fn best_sender() -> Result<Linux> {
    let host = Testbed::cabled(Role::Router)?.client;
    let is_offered = |it: &Linux| host.using(it.name()).listen(Family::V4).is_ok();
    Ok([Linux::Bbr, Linux::Cubic]
        .into_iter()
        .find(is_offered)
        .unwrap_or(Linux::Reno))
}

/// The download comes first, so that the hub has measured the link, as it soon has in the field.
fn measure(mut pair: Pair, duration: Duration) -> Result<Figures> {
    let download = pair.download(duration)?;
    let mut pages = (0..PAGES)
        .map(|_| pair.load_page())
        .collect::<Result<Vec<_>>>()?;
    pages.sort_unstable();
    Ok(Figures {
        download,
        page: pages[PAGES / 2],
    })
}

impl Figures {
    fn fields(&self, label: &str) -> Vec<Field> {
        vec![
            ("way", "Way", Cell::text(label)),
            ("download", "Download", Cell::text(self.download)),
            ("page", "Page s", Cell::number(self.page.as_secs_f64(), 2)),
        ]
    }
}
