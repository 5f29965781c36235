//! `longhaul bench`, on paths so slow that the machine's own speed plays no part.

use std::process::Command;

use anyhow::Result;
use serde_json::Value;
use smoltcp::time::Duration;

use crate::process::ProcessExt;
use crate::support::{BINARY, ensure_privileges};
use longhaul::congestion::Algorithm;
use longhaul::lab::bench::{Bench, Trial};
use longhaul::lab::case::{Case, Sharing, Workload};
use longhaul::lab::namespace::Namespace;
use longhaul::lab::path::Path;
use longhaul::lab::process::Process;
use longhaul::lab::sender::Sender;
use longhaul::lab::sim;
use longhaul::units::{Fraction, Rate};

#[test]
fn compares_senders_alone_and_beside_a_rival() -> Result<()> {
    let json = bench(
        "--rate 5Mbit --rtt 20ms --loss 3% --algorithm linux-reno,aira --flows 2 \
         --stagger 200ms --duration 2s --jobs 2 --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    let senders: Vec<_> = rows.iter().map(|row| row["sender"].as_str()).collect();
    assert_eq!(
        senders,
        ["linux-reno", "aira", "linux-reno", "aira"].map(Some)
    );
    for (row, shared) in rows.iter().zip([false, false, true, true]) {
        let figure = |key: &str| row[key].as_f64().unwrap_or(0.0);
        assert!(figure("goodput_mbit") > 0.0, "{row}");
        assert!(figure("goodput_mbit") + figure("rival_mbit") < 5.5, "{row}");
        assert_eq!(figure("rival_percent") > 0.0, shared, "{row}");
        assert!(figure("retransmissions") > 0.0, "{row}");
        assert!((0.25..=1.0).contains(&figure("jain_index")), "{row}");
        assert!(figure("goodput_cov") > 0.0 && figure("arrival_cov") > 0.0);
    }
    Ok(())
}

/// Random loss holds CUBIC to about a tenth of this link, so the gain leaves a wide margin.
#[test]
fn the_gateway_clearly_beats_a_cubic_host_on_a_lossy_path() -> Result<()> {
    let json = bench(
        "--rate 10Mbit --rtt 120ms --loss 2% --slot 4ms --algorithm linux-cubic,areno,auto \
         --rival none --duration 10s --warm-up 3s --jobs 3 --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    let [host, areno, auto] = [0, 1, 2].map(|row| rows[row]["goodput_mbit"].as_f64().unwrap());
    assert!(host > 0.0 && areno.min(auto) > 2.0 * host, "{json}");
    Ok(())
}

/// Loss alone sets Reno's rate here, so the two engines have nothing but their TCP to differ by.
#[test]
fn one_case_gives_like_figures_on_both_engines() -> Result<()> {
    ensure_privileges();
    let path = Path {
        outbound_loss: Fraction::new(0.02),
        ..Path::clean(Rate::from_mbit(10), Duration::from_millis(100))
    };
    let host = Case::new(("lossy", path), Workload::bulk(2), Duration::from_secs(10));
    let case = host.by(Sender::Gateway(Algorithm::reno()), Sharing::None);
    let bench = Bench {
        binary: BINARY.into(),
        jobs: 1,
    };
    let real = bench
        .measure(
            &[Trial {
                case: &case,
                seed: 1,
            }],
            &|_| {},
        )
        .remove(0)?
        .figures;
    let simulated = sim::measure(&[case], 1..6, |_| {})?.remove(0).medians;
    assert!(
        (0.5..2.0).contains(&(real.goodput_mbit / simulated.goodput_mbit)),
        "{real:?} {simulated:?}"
    );
    Ok(())
}

#[test]
fn a_pair_fetches_its_pages_and_a_later_transfer_is_timed() -> Result<()> {
    let path = "--rate 20Mbit --rtt 40ms --duration 1s --jobs 2 --format json";
    let pages: Vec<Value> = serde_json::from_str(&bench(&format!("{path} --pair"))?)?;
    let senders = Vec::from_iter(pages.iter().map(|it| &it["sender"]));
    assert_eq!(senders, ["linux-cubic", "site and hub"]);
    for row in &pages {
        // Four round trips, and half a second on the link.
        assert!(row["page_s"].as_f64() > Some(0.66), "{row}");
    }
    let json = bench(&format!(
        "{path} --then 500kB --algorithm auto --rival none"
    ))?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    assert!(rows[0]["completion_s"].as_f64() > Some(0.26), "{json}");
    Ok(())
}

#[test]
fn a_recorded_link_is_replayed_beside_a_download() -> Result<()> {
    let trace = concat!(env!("CARGO_TARGET_TMPDIR"), "/bench.trace");
    // Two packets in 10 ms are 2.3 Mbit/s of payload.
    std::fs::write(trace, "4\n10\n")?;
    let json = bench(&format!(
        "--trace {trace} --rtt 20ms --slot 5ms --thin-acks --reverse-rate 3Mbit --download \
         --buffer 30packets --algorithm bbr --rival none --duration 3s --format json"
    ))?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    let goodput = rows[0]["goodput_mbit"].as_f64().unwrap();
    assert!(goodput > 0.0 && goodput < 2.4, "{json}");
    Ok(())
}

#[test]
fn transfers_are_timed_by_size_beside_the_least_possible() -> Result<()> {
    let json = bench(
        "--rate 5Mbit --rtt 40ms --transfers 2kB:3,40kB --algorithm linux-cubic,auto \
         --shared-bottleneck --duration 2s --jobs 2 --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    assert_eq!(rows.len(), 4, "{json}");
    for (index, row) in rows.iter().enumerate() {
        assert_eq!(row["size_bytes"], [2000, 40_000][index % 2]);
        assert_eq!(row["bottleneck"] == "shared", row["sender"] == "auto");
        assert_eq!(row["count"], rows[index % 2]["count"]);
        assert_eq!(row["unfinished"], 0, "{row}");
        assert!(row["median_ratio"].as_f64() >= Some(1.0), "{row}");
    }
    Ok(())
}

#[test]
fn fixed_is_given_the_rate_of_the_path() -> Result<()> {
    let json = bench(
        "--rate 2Mbit --rtt 20ms --algorithm fixed --rival none --duration 1s --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    assert!(rows[0]["goodput_mbit"].as_f64() > Some(0.0), "{json}");
    Ok(())
}

#[test]
fn a_table_describes_its_path() -> Result<()> {
    let table = bench(
        "--path radio --queue red --buffer 64KiB --algorithm mr-aimd --rival none --duration 1s",
    )?;
    let legend = "radio: 50 Mbit/s, 60 ms round trip, 1% loss, 64.00 KiB buffer, red";
    assert!(table.starts_with(legend), "{table}");
    assert!(table.contains("\nradio  mr-aimd "), "{table}");
    Ok(())
}

#[test]
fn a_queue_has_the_names_that_the_simulator_gives_it() -> Result<()> {
    for (name, meaning) in [
        ("mark", "mark-only"),
        ("Mark-Only", "mark-only"),
        ("droptail", "drop-tail"),
    ] {
        let table = bench(&format!(
            "--rate 2Mbit --rtt 10ms --queue {name} --algorithm linux-reno --rival none --duration 1s"
        ))?;
        let legend = table.lines().next().unwrap_or_default();
        assert!(legend.ends_with(meaning), "{name}: {table}");
    }
    Ok(())
}

/// The flags come from the help, so one that is added later must be refused too, or listed here.
#[test]
fn the_data_path_refuses_by_name_every_flag_that_it_does_not_use() -> Result<()> {
    const USED: &str =
        "--data-path --work --through --workers --idle-flows --duration --repeats --format --help";
    let file = concat!(env!("CARGO_TARGET_TMPDIR"), "/refused.trace");
    std::fs::write(file, "4\n10\n")?;
    let values = [
        "", "2", "20ms", "1MB", "5Mbit", "1%", "red", "reno", "clean", file,
    ];
    let help = String::from_utf8(command("-h").output()?.stdout)?;
    let first_words = help
        .lines()
        .filter_map(|line| line.split_whitespace().next());
    let is_unused =
        |word: &&str| word.starts_with("--") && !USED.split(' ').any(|used| used == *word);
    let unused = Vec::from_iter(first_words.filter(is_unused));
    assert!(
        unused.contains(&"--then") && unused.contains(&"--slot"),
        "{help}"
    );
    for flag in unused {
        let is_refused = |value| {
            // This work and contender do not match, so nothing runs even if the flag is accepted.
            let flags = format!("--data-path --work idle --through haproxy {flag} {value}");
            let complaint = command(&flags).output().unwrap().stderr;
            String::from_utf8_lossy(&complaint).contains(&format!("cannot be used with '{flag}"))
        };
        assert!(values.into_iter().any(is_refused), "{flag}");
    }
    Ok(())
}

#[test]
fn the_data_path_is_measured_through_every_contender() -> Result<()> {
    let json = bench(
        "--data-path --work down,idle --idle-flows 200 --duration 1s --repeats 1 --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    let [forwarding, gateway, crowded, haproxy, splice, _, idle] = &rows[..] else {
        panic!("{json}");
    };
    let figure = |row: &Value, key: &str| row[key].as_f64().unwrap_or(0.0);
    assert!(figure(forwarding, "median") > 0.0, "{json}");
    assert!(
        figure(forwarding, "machine_cpu_seconds_per_gb") > 0.0,
        "{json}"
    );
    for proxy in [gateway, crowded, haproxy, splice] {
        assert!(figure(proxy, "cpu_percent") > 0.0, "{proxy}");
        assert!(figure(proxy, "cpu_seconds_per_gb") > 0.0, "{proxy}");
    }
    for (row, other) in [(gateway, haproxy), (crowded, gateway)] {
        assert_eq!(row["ratio_to"], other["through"]);
        let ratio = figure(row, "median") / figure(other, "median");
        assert!((figure(row, "ratio") / ratio - 1.0).abs() < 1e-9, "{json}");
    }
    assert_eq!(idle["unit"], "flows");
    assert!(figure(idle, "median") >= 200.0, "{idle}");
    Ok(())
}

#[test]
fn bad_flags_are_explained() -> Result<()> {
    for (flags, advice) in [
        ("--path moon", "clean, shallow"),
        ("--path clean --rate 1Mbit --rtt 1ms", "cannot be used with"),
        ("--rate 50Mbit", "--rtt"),
        ("--algorithm vegas", "linux-bbr"),
        ("--rtt 20ms", "--trace"),
        ("--thin-acks", "--slot"),
        ("--reverse-rate 5Gbit", "--reverse-rate"),
        ("--buffer 15", "15packets"),
        ("--flows 0", "1..=100"),
        ("--flows 4 --stagger 10s", "would never start"),
        ("--warm-up 1min", "shorter than --duration"),
        ("--transfers --rival cubic", "cannot be used with"),
        ("--transfers --flows 2", "cannot be used with"),
        ("--transfers --stagger 1s", "cannot be used with"),
        ("--transfers --then 1MB", "cannot be used with"),
        ("--transfers 1B", "lower the load"),
        ("--load 20% --flows 2", "without --transfers"),
        (
            "--shared-bottleneck --algorithm auto,fixed",
            "fixed cannot share",
        ),
        (
            "--shared-bottleneck --algorithm linux-bbr",
            "without the gateway",
        ),
        ("--work up", "--data-path"),
        (
            "--work up --then 1MB",
            "--work has no effect without --data-path",
        ),
        ("--workers 2 --path clean", "--workers has no effect"),
        ("--queue codel", "drop-tail, red or mark-only"),
        (
            "--data-path --through haproxy --workers 2",
            "without the gateway",
        ),
        (
            "--data-path --work udp --idle-flows 200",
            "--idle-flows has no effect",
        ),
        (
            "--data-path --work up,idle --through haproxy",
            "the work idle",
        ),
        (
            "--data-path --work idle --through gateway,haproxy",
            "leave haproxy out",
        ),
        ("--data-path --path fast", "cannot be used with"),
        ("--data-path --work idle --through haproxy", "add gateway"),
    ] {
        let output = command(flags).output()?;
        let complaint = String::from_utf8(output.stderr)?;
        assert!(!output.status.success(), "{flags}");
        assert!(complaint.contains(advice), "{flags}: {complaint}");
    }
    Ok(())
}

fn bench(flags: &str) -> Result<String> {
    ensure_privileges();
    let output = Process::spawn(&Namespace::new()?, command(flags), b"")?.output()?;
    Ok(String::from_utf8(output)?)
}

fn command(flags: &str) -> Command {
    let mut command = Command::new(BINARY);
    command.arg("bench").args(flags.split_whitespace());
    command
}

#[test]
fn a_sites_ping_is_timed_without_the_gateway_and_with_managed_downloads() -> Result<()> {
    let json = bench(
        "--rate 3Mbit --rtt 30ms --buffer 250kB --site 0:2 --duration 12s --warm-up 8s --jobs 3 --format json",
    )?;
    let rows: Vec<Value> = serde_json::from_str(&json)?;
    let figure = |row: usize, key: &str| rows[row][key].as_f64().unwrap_or(f64::NAN);
    assert_eq!(rows[2]["gateway"], "managed downloads");
    assert!(
        figure(2, "down_mbit") > 2.0 && rows[2]["up_mbit"].is_null(),
        "{json}"
    );
    assert!(
        figure(0, "added_ms") > 3.0 * figure(2, "added_ms"),
        "{json}"
    );
    Ok(())
}
