//! The sections whose figures come from emulated paths.

use anyhow::Result;
use longhaul::lab::case::{Case, Sharing, SiteLoad, Workload};
use longhaul::lab::link::{Faults, Policer, QueueKind};
use longhaul::lab::path::{FULL_FRAME, Path, field_paths};
use longhaul::lab::sender::{Linux, Sender};
use longhaul::lab::sim::values::named_path;
use longhaul::lab::transfers::TransferLoad;
use longhaul::units::{Fraction, Rate, Size, seconds};
use smoltcp::time::Duration;

use super::meter::{Measured, Meter};
use super::page::Page;
use super::plot::Bars;

type Section = fn(&mut Meter, &mut Page) -> Result<()>;

pub const ALL: [Section; 6] = [
    uploads,
    shares,
    delay_under_load,
    short_transfers,
    pair,
    papers,
];

/// A share is fair if each flow keeps this much of what it has when both are hosts.
const FAIR: f64 = 0.8;

fn uploads(meter: &mut Meter, page: &mut Page) -> Result<()> {
    const NAMES: [&str; 4] = ["CUBIC", "BBR", "areno", "auto"];
    let hosts = field_paths().map(|path| Case::new(path, Workload::bulk(1), secs(30)));
    let measured = meter.measure(&by_each(
        &hosts,
        &["linux-cubic", "linux-bbr", "areno", "auto"],
    ))?;
    page.say("## Uploads on field links");
    page.say(
        "One upload runs alone for 30 s, start-up included. Each cell has its goodput in Mbit/s. The mean wait in the link's \
         queue follows in brackets, in milliseconds. Longhaul loses where it gets less than the better of the two hosts.",
    );
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (
        Case {
            path_name, path, ..
        },
        got,
    ) in hosts.iter().zip(measured.chunks(NAMES.len()))
    {
        let (rate, best) = (
            path.usable_rate().mbit(),
            usize::from(got[1].mbit > got[0].mbit),
        );
        let mut row = vec![
            format!("`{path_name}`"),
            format!("{rate:.0}"),
            format!("{:.0}", seconds(path.rtt) * 1e3),
        ];
        for (index, it) in got.iter().enumerate() {
            let against = if index < 2 { 0.0 } else { got[best].mbit };
            row.push(page.judge(
                format!("{:.1} ({:.0})", it.mbit, it.queue_ms),
                (it.mbit, against),
                || {
                    format!(
                        "On `{path_name}`, `{}` gets {} of what a {} host gets.",
                        NAMES[index],
                        percent(it.mbit / against),
                        NAMES[best]
                    )
                },
            ));
        }
        rows.push(row);
        groups.push((
            path_name.to_string(),
            got.iter().map(|it| 100.0 * it.mbit / rate).collect(),
        ));
    }
    page.plot(
        "uploads",
        &Bars {
            title: "Goodput of one upload, in percent of the link",
            series: &NAMES,
            groups,
            decimals: 0,
        },
    );
    page.table(
        &[
            "Path",
            "Link, Mbit/s",
            "RTT, ms",
            "CUBIC",
            "BBR",
            "`areno`",
            "`auto`",
        ],
        1,
        rows,
    );
    Ok(())
}

fn shares(meter: &mut Meter, page: &mut Page) -> Result<()> {
    const NAMES: [&str; 3] = ["CUBIC", "areno", "auto"];
    let link = clean(20, 40);
    let buffered = |products: f64| Path {
        buffer: Some(Size::from_bytes((products * 1e5) as u64)),
        ..link.clone()
    };
    let policer = Some(Policer {
        rate: Rate::from_mbit(10),
        burst: Policer::DEFAULT_BURST,
    });
    let paths = [
        ("A buffer of 10 ms", buffered(0.25)),
        ("A buffer of 40 ms", buffered(1.0)),
        ("A buffer of 160 ms", buffered(4.0)),
        (
            "RED",
            Path {
                queue: QueueKind::Red.for_buffer(Size::from_bytes(200_000)),
                ..buffered(2.0)
            },
        ),
        (
            "A policer of 10 Mbit/s",
            Path {
                policer,
                ..link.clone()
            },
        ),
    ];
    let hosts = paths.map(|path| Case {
        rival: Some(Linux::Cubic),
        ..Case::new(path, Workload::bulk(1), secs(40))
    });
    let measured = meter.measure(&by_each(&hosts, &["linux-cubic", "areno", "auto"]))?;
    page.say("## Shares beside CUBIC");
    page.say(
        "The sender and a neighbour's CUBIC flow start together on a link of 20 Mbit/s and 40 ms, and run for 40 s. Each cell has \
         the sender's goodput and then the neighbour's, in Mbit/s. Two hosts do not share equally either, so the column CUBIC is the \
         baseline. Longhaul loses where either flow gets less than four fifths of what it gets there. \
         As everywhere, a cell is bold only if it misses that by more than 5%.",
    );
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (Case { path_name, .. }, got) in hosts.iter().zip(measured.chunks(NAMES.len())) {
        let mut row = vec![path_name.to_string()];
        for (it, name) in got.iter().zip(NAMES) {
            let (own, rival) = (it.mbit / got[0].mbit, it.rival_mbit / got[0].rival_mbit);
            let who = if own < rival {
                format!("`{name}` gets too little. It has")
            } else {
                format!("`{name}` takes too much. The CUBIC flow beside it has")
            };
            row.push(page.judge(
                format!("{:.1} : {:.1}", it.mbit, it.rival_mbit),
                (own.min(rival), FAIR),
                || {
                    format!(
                        "{path_name}: {who} {} of what one of two CUBIC hosts gets.",
                        percent(own.min(rival))
                    )
                },
            ));
        }
        rows.push(row);
        groups.push((
            path_name.to_string(),
            got.iter()
                .map(|it| 100.0 * it.mbit / (it.mbit + it.rival_mbit))
                .collect(),
        ));
    }
    page.plot(
        "shares",
        &Bars {
            title: "The sender's share beside a CUBIC flow, in percent",
            series: &NAMES,
            groups,
            decimals: 0,
        },
    );
    page.table(&["Bottleneck", "CUBIC", "`areno`", "`auto`"], 1, rows);
    Ok(())
}

fn delay_under_load(meter: &mut Meter, page: &mut Page) -> Result<()> {
    const NAMES: [&str; 3] = ["No gateway", "A shared link", "Managed downloads"];
    let cable = Path {
        buffer: Some(Size::from_bytes(220_000)),
        inbound_rate: Some(Rate::from_mbit(40)),
        inbound_buffer: Some(Size::from_bytes(1_000_000)),
        faults: Faults {
            slot: Duration::from_millis(4),
            ..Faults::NONE
        },
        ..clean(8, 22)
    };
    let loads = [
        ("Four uploads", 4, 0),
        ("Four downloads", 0, 4),
        ("Four of each", 4, 4),
    ];
    let hosts = loads.map(|(name, uploads, downloads)| {
        Case::new(
            (name, cable.clone()),
            Workload::Site(SiteLoad { uploads, downloads }),
            secs(30),
        )
    });
    let measured = meter.measure(&Vec::from_iter(hosts.iter().flat_map(Case::deployments)))?;
    page.say("## Delay under load");
    page.say(
        "A site fills a cable link of 40 Mbit/s down and 8 up for 30 s, of which the first 5 s are left out. Its buffers hold about \
         200 ms. The servers run CUBIC, and the gateway `auto`. The delay is what a ping takes beyond the idle path's 22 ms. Longhaul \
         loses where a direction gets less goodput than without it.",
    );
    page.say(
        "On [a shared link](site.md#one-link-for-all-flows), the gateway paces all uploads together. With [managed \
         downloads](site.md#keeping-downloads-from-delaying-the-rest), it paces the downloads too, as the packaged settings do.",
    );
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (Case { path_name, .. }, got) in hosts.iter().zip(measured.chunks(NAMES.len())) {
        for (it, name) in got.iter().zip(NAMES) {
            let mut rate = |way: &str, own: f64, plain: f64| match own > 0.0 {
                true => page.judge(format!("{own:.1}"), (own, plain), || {
                    format!(
                        "{path_name}, {}: the {way} keep {} of their goodput.",
                        name.to_lowercase(),
                        percent(own / plain)
                    )
                }),
                false => String::new(),
            };
            let rates = [
                rate("uploads", it.up_mbit, got[0].up_mbit),
                rate("downloads", it.down_mbit, got[0].down_mbit),
            ];
            let delays = [it.added_ms, it.added_p95_ms].map(|ms| format!("{ms:.0}"));
            rows.push([[path_name.to_string(), name.into()], rates, delays].concat());
        }
        groups.push((
            path_name.to_string(),
            got.iter().map(|it| it.added_ms).collect(),
        ));
    }
    page.plot(
        "delay",
        &Bars {
            title: "The median delay that the load adds to a ping, in milliseconds",
            series: &NAMES,
            groups,
            decimals: 0,
        },
    );
    page.table(
        &[
            "Load",
            "Gateway",
            "Up, Mbit/s",
            "Down, Mbit/s",
            "Median delay, ms",
            "95th percentile, ms",
        ],
        2,
        rows,
    );
    Ok(())
}

fn short_transfers(meter: &mut Meter, page: &mut Page) -> Result<()> {
    const NAMES: [&str; 4] = ["CUBIC", "BBR", "auto", "auto on a shared link"];
    let load = TransferLoad {
        sizes: "5kB:10,50kB:6,500kB:3,2MB:1".parse()?,
        share: Fraction::new(0.3),
    };
    let hosts = [named_path("geo")?, named_path("leo")?]
        .map(|path| Case::new(path, Workload::Transfers(load.clone()), secs(30)));
    let senders = |host: &Case| {
        let own = by_each(
            std::slice::from_ref(host),
            &["linux-cubic", "linux-bbr", "auto"],
        );
        own.into_iter()
            .chain([host.by(sender("auto"), Sharing::Shared)])
    };
    let measured = meter.measure(&Vec::from_iter(hosts.iter().flat_map(senders)))?;
    page.say("## Short transfers");
    page.say(
        "Uploads of four sizes arrive at random for 30 s, each on a new connection, and take 30% of the link. Each cell has the \
         median seconds from the SYN to the last byte, over the transfers of all runs. Beyond 64 KiB the far host's own receive window \
         sets much of the time. In the last column the flows are on a shared link. Longhaul loses where it takes longer than the better of the two hosts.",
    );
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (Case { path_name, .. }, got) in hosts.iter().zip(measured.chunks(NAMES.len())) {
        for (index, &(bytes, least, _)) in got[0].sizes.iter().enumerate() {
            let times = Vec::from_iter(
                got.iter()
                    .map(|it| it.sizes[index].2.unwrap_or(f64::INFINITY)),
            );
            let (size, best) = (format!("{} kB", bytes / 1000), times[0].min(times[1]));
            let mut row = vec![
                format!("`{path_name}`"),
                size.clone(),
                format!("{least:.2}"),
            ];
            for (column, &time) in times.iter().enumerate() {
                row.push(page.judge(format!("{time:.2}"), (best, if column < 2 { 0.0 } else { time }), || {
                    format!("On `{path_name}`, {size} take {:.1} times as long under {} as from the better host.", time / best, NAMES[column].replace("auto", "`auto`"))
                }));
            }
            rows.push(row);
            groups.extend((*path_name == "geo").then_some((size, times)));
        }
    }
    page.plot(
        "transfers",
        &Bars {
            title: "Seconds for a transfer over a geostationary satellite",
            series: &NAMES,
            groups,
            decimals: 1,
        },
    );
    page.table(
        &[
            "Path",
            "Size",
            "Least possible",
            "CUBIC",
            "BBR",
            "`auto`",
            "`auto`, shared",
        ],
        2,
        rows,
    );
    Ok(())
}

fn pair(meter: &mut Meter, page: &mut Page) -> Result<()> {
    let mut hosts = Vec::new();
    for path in [named_path("geo")?, named_path("leo")?] {
        let host = Case::new(path, Workload::Browsing, secs(20));
        hosts.extend(
            [Linux::Cubic, Linux::Bbr].map(|it| host.by(Sender::Direct(it), Sharing::None)),
        );
    }
    let measured = meter.measure(&Vec::from_iter(hosts.iter().flat_map(Case::deployments)))?;
    page.say("## A site with a hub");
    page.say(
        "Two gateways run `config/site.toml` and `config/hub.toml`, with no rate set. The site first downloads for 20 s, over a link that \
         is new to the hub. It then loads five pages, each of 40 objects and 1.25 MB in all. Each page has one new connection, as with HTTP/2.",
    );
    let (mut rows, mut groups) = (Vec::new(), Vec::new());
    for (host, [direct, through]) in hosts.iter().zip(measured.as_chunks().0) {
        let (path, server) = (host.path_name, host.sender.on_host().label().to_uppercase());
        let loss = |what: &str| {
            format!("On `{path}`, {what} from a {server} server is slower through a hub.")
        };
        let download = page.judge(
            format!("{:.1}", through.mbit),
            (through.mbit, direct.mbit),
            || loss("a download"),
        );
        let time = page.judge(
            format!("{:.2}", through.page_s),
            (direct.page_s, through.page_s),
            || loss("a page"),
        );
        groups.push((
            format!("{path}, {server} server"),
            vec![direct.page_s, through.page_s],
        ));
        rows.push(vec![
            format!("`{path}`"),
            server,
            format!("{:.1}", direct.mbit),
            download,
            format!("{:.2}", direct.page_s),
            time,
        ]);
    }
    page.plot(
        "pair",
        &Bars {
            title: "Seconds for a page",
            series: &["Directly", "Through a hub"],
            groups,
            decimals: 1,
        },
    );
    page.table(
        &[
            "Path",
            "Server",
            "Download, Mbit/s",
            "Download with hub",
            "Page, s",
            "Page with hub",
        ],
        2,
        rows,
    );
    Ok(())
}

fn papers(meter: &mut Meter, page: &mut Page) -> Result<()> {
    let lossy = Path {
        outbound_loss: Fraction::new(0.003),
        ..clean(48, 80)
    };
    let marking = Path {
        queue: QueueKind::Red.for_buffer(lossy.outbound().buffer),
        ..lossy
    };
    let crowded = Path {
        buffer: Some(Size::from_bytes(15 * FULL_FRAME)),
        ..clean(10, 20)
    };
    let settings = [
        (
            "aira",
            "10 flows, 10 Mbit/s, 20 ms, a buffer of 15 packets",
            crowded,
            10,
        ),
        ("taimd", "5 flows, 10 Mbit/s, 50 ms", clean(10, 50), 5),
        (
            "mr-aimd",
            "10 flows, 48 Mbit/s, 80 ms, 0.3% loss, RED with ECN",
            marking,
            10,
        ),
    ];
    let mut cases = Vec::new();
    for (name, setting, path, flows) in &settings {
        let host = Case::new((setting, path.clone()), Workload::bulk(*flows), secs(45));
        cases.extend(by_each(
            &[Case {
                ecn: *name == "mr-aimd",
                warm_up: secs(10),
                ..host
            }],
            &["reno", name],
        ));
    }
    let measured = meter.measure(&cases)?;
    page.say("## AIRA, TAIMD and MR-AIMD in their own settings");
    page.say(
        "Each runs for 45 s, of which the first 10 s are left out. Each cell has the figure for the gateway's `reno`, and after the arrow the \
         figure for the algorithm. The variation is that of each flow's rate, as a share of its mean. [The papers' page](papers.md) has the simulated experiments.",
    );
    let row = |((name, setting, ..), [reno, own]): (&(&str, &str, Path, u32), &[Measured; 2])| {
        let change = |figure: fn(&Measured) -> f64, places| {
            format!("{:.places$} → {:.places$}", figure(reno), figure(own))
        };
        let figures = [
            change(|it| it.mbit, 1),
            change(|it| it.resent, 0),
            change(|it| it.queue_ms, 0),
            change(|it| it.variation, 2),
        ];
        [format!("`{name}`"), setting.to_string()]
            .into_iter()
            .chain(figures)
            .collect()
    };
    let rows = settings
        .iter()
        .zip(measured.as_chunks().0)
        .map(row)
        .collect();
    page.table(
        &[
            "Algorithm",
            "Setting",
            "Mbit/s",
            "Segments resent",
            "Queue, ms",
            "Variation",
        ],
        2,
        rows,
    );
    Ok(())
}

/// Each of the `hosts`' cases with each of the senders.
fn by_each(hosts: &[Case], senders: &[&str]) -> Vec<Case> {
    let cases = hosts
        .iter()
        .flat_map(|host| senders.iter().map(|it| host.by(sender(it), Sharing::None)));
    cases.collect()
}

fn sender(name: &str) -> Sender {
    name.parse().expect("a sender's name")
}

fn clean(mbit: u64, rtt_millis: u64) -> Path {
    Path::clean(Rate::from_mbit(mbit), Duration::from_millis(rtt_millis))
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn percent(share: f64) -> String {
    format!("{:.0}%", 100.0 * share)
}
