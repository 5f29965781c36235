//! `longhaul sim`, as a user runs it.

use std::process::{Command, Output};

const SMALL: &str = "--rate 5Mbit --rtt 80ms --loss 1% --duration 20s --seeds 2";

fn sim(args: &str) -> Output {
    let mut command = Command::new(env!("CARGO_BIN_EXE_longhaul"));
    command.current_dir(env!("CARGO_TARGET_TMPDIR"));
    command.arg("sim").args(args.split(' ')).output().unwrap()
}

fn printed(args: &str) -> String {
    let output = sim(args);
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn rows(args: &str) -> Vec<serde_json::Value> {
    serde_json::from_str(&printed(&format!("{args} --format json"))).unwrap()
}

#[test]
fn every_sender_gets_the_same_transfers_and_none_beats_the_least_time() {
    let args = "--rate 5Mbit --rtt 80ms --duration 10s --seeds 2 --transfers 1kB:4,100kB";
    let all = rows(args);
    assert_eq!(all, rows(args));
    assert_ne!(all, rows(&format!("{args} --seed 7")));
    for [small, large] in all.as_chunks().0 {
        assert_eq!(
            (&small["count"], &large["count"]),
            (&all[0]["count"], &all[1]["count"])
        );
        assert!(small["count"].as_u64() > large["count"].as_u64());
        // One and a half round trips, and 1,066 bytes at 5 Mbit/s.
        assert!((small["least_ms"].as_f64().unwrap() - 121.7).abs() < 0.1);
        assert!(small["median_ratio"].as_f64() < Some(1.5), "{small}");
        for row in [small, large] {
            assert_eq!(row["unfinished"], 0, "{row}");
            assert!(row["median_ratio"].as_f64() >= Some(1.0), "{row}");
            assert!(row["p95_ms"].as_f64() >= row["median_ms"].as_f64(), "{row}");
        }
    }
}

#[test]
fn a_later_transfer_is_timed_from_its_syn_and_changes_no_other_figure() {
    let args = "--rate 10Mbit --rtt 200ms --duration 5s --seeds 1";
    let then = |size| rows(&format!("{args} --then {size}"));
    for ((plain, tiny), large) in rows(args).iter().zip(then("1kB")).zip(then("1MB")) {
        assert!(plain["completion_s"].is_null(), "{plain}");
        assert_eq!(plain["goodput_mbit"], large["goodput_mbit"]);
        // One and a half round trips, and for the large one 0.8 s on the link.
        let time = tiny["completion_s"].as_f64().unwrap();
        assert!((0.3..0.32).contains(&time), "{tiny}");
        assert!(large["completion_s"].as_f64() > Some(1.1), "{large}");
    }
}

#[test]
fn a_later_transfer_does_not_wait_behind_the_queue_of_the_flows_before() {
    for row in rows("--rate 2Mbit --rtt 20ms --buffer 500kB --then 1kB --duration 3s --seeds 1") {
        assert!(row["completion_s"].as_f64().unwrap() < 0.05, "{row}");
    }
}

#[test]
fn a_page_waits_for_each_of_its_requests_and_comes_sooner_through_a_pair() {
    let all = rows("--rate 100Mbit --rtt 200ms --duration 5s --seeds 1 --pair");
    let [direct, pair] = [0, 1].map(|row| all[row]["page_s"].as_f64().unwrap());
    // The handshake and three requests take a round trip each, and the bytes 0.1 s on the link.
    assert!(0.9 < pair && pair < 0.7 * direct, "{all:?}");
    for row in rows("--rate 1Mbit --rtt 20ms --loss 100% --duration 2s --seeds 1 --pair") {
        assert_eq!(row["page_s"], "never", "{row}");
    }
}

#[test]
fn transfers_that_never_finish_are_counted() {
    for row in rows("--rate 1Mbit --rtt 20ms --loss 100% --duration 2s --seeds 1 --transfers 5kB") {
        assert!(row["count"].as_u64() > Some(0), "{row}");
        assert_eq!(row["unfinished"], row["count"]);
        assert!(row["median_ms"].is_null(), "{row}");
    }
}

#[test]
fn only_the_algorithms_that_can_share_a_bottleneck_do() {
    for workload in ["--flows 3", "--transfers 50kB"] {
        let args = format!("--rate 5Mbit --rtt 40ms --duration 3s --seeds 1 {workload}");
        let (apart, together) = (rows(&args), rows(&format!("{args} --shared-bottleneck")));
        let figure =
            |row: &serde_json::Value| row["queueing_ms"].as_f64().or(row["p95_ms"].as_f64());
        for (apart, together) in apart.iter().zip(&together) {
            let name = apart["algorithm"].as_str().or(apart["sender"].as_str());
            let can_share = !matches!(name, Some("fixed" | "host"));
            assert_eq!(together["bottleneck"] == "shared", can_share, "{together}");
            assert_eq!(figure(apart) != figure(together), can_share, "{together}");
        }
    }
}

#[test]
fn fixed_is_shown_but_never_recommended() {
    // The run is so short that slow start leaves every other algorithm far behind.
    let all = rows("--rate 20Mbit --rtt 300ms --duration 2s --seeds 1");
    let fixed = all.iter().find(|row| row["algorithm"] == "fixed").unwrap();
    assert!(
        all.iter()
            .all(|row| row["goodput_mbit"].as_f64() <= fixed["goodput_mbit"].as_f64())
    );
    assert_eq!(fixed["best_for"], "");
}

#[test]
fn a_lossy_path_gets_a_recommendation_that_beats_reno() {
    let json = printed(&format!("{SMALL} --format json"));
    let rows: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
    let row = |key: &str, word| {
        let has_word = |row: &&serde_json::Value| row[key].as_str().unwrap().starts_with(word);
        rows.iter().find(has_word).unwrap()
    };
    let (best, reno) = (row("best_for", "alone"), row("algorithm", "reno"));
    assert!(best["goodput_mbit"].as_f64() > reno["goodput_mbit"].as_f64());
    let advice = format!("hoose {}:", best["algorithm"].as_str().unwrap());
    assert!(printed(SMALL).contains(&advice));
}

#[test]
fn a_shown_scenario_runs_from_a_file_as_it_does_by_name() {
    let file = concat!(env!("CARGO_TARGET_TMPDIR"), "/shown.toml");
    std::fs::write(file, printed("aira-rtt --show")).unwrap();
    let by_name = printed("AIRA_RTT --duration 10s --format csv");
    assert_eq!(printed("shown.toml --duration 10s --format csv"), by_name);
    assert_eq!(by_name.lines().count(), 7);
    assert!(printed("--list").contains("aira-rtt"));
}

#[test]
fn the_paper_flag_does_what_the_constant_does() {
    let file = concat!(env!("CARGO_TARGET_TMPDIR"), "/published.toml");
    let text = printed("aira-rtt --show").replace("count = 2", "count = 2\naira.paper = true");
    std::fs::write(file, text).unwrap();
    let run = |scenario| printed(&format!("{scenario} --duration 10s --seeds 1 --format csv"));
    assert_eq!(run("aira-rtt --paper"), run("published.toml"));
    assert_ne!(run("aira-rtt --paper"), run("aira-rtt"));
    let own_path = printed("--rate 1Mbit --rtt 20ms --duration 1s --seeds 1 --paper");
    assert!(own_path.contains("(paper = true)"), "{own_path}");
}

#[test]
fn a_variant_gives_the_same_rows_by_itself() {
    let run = |flags| {
        printed(&format!(
            "aira-rtt --duration 10s --seeds 1 --format csv{flags}"
        ))
    };
    let (all, one) = (run(""), run(" --variant aira"));
    let expected = all.lines().filter(|row| !row.contains("reno"));
    assert_eq!(Vec::from_iter(one.lines()), Vec::from_iter(expected));
    assert_eq!(one.lines().count(), 4);
}

#[test]
fn the_flag_takes_every_name_of_a_queue() {
    let run = |queue| {
        let path = "--rate 5Mbit --rtt 80ms --duration 2s --seeds 1 --format csv";
        printed(&format!("{path} --queue {queue}"))
    };
    assert_eq!(run("mark"), run("mark-only"));
    assert_ne!(run("mark"), run("DropTail"));
}

#[test]
fn a_trace_is_replayed_by_a_flag_and_from_beside_its_scenario() {
    let directory = concat!(env!("CARGO_TARGET_TMPDIR"), "/recorded");
    std::fs::create_dir_all(directory).unwrap();
    let write = |name: &str, text: &str| std::fs::write(format!("{directory}/{name}"), text);
    // Three packets in 10 ms are 3.47 Mbit/s of payload.
    write("up.trace", "\u{feff}1\r\n1\r\n10\r\n").unwrap();
    write("up.delays", "5\n9\n").unwrap();
    let scenario =
        "link = { trace = 'up.trace', delays = 'up.delays', rtt = '30ms', buffer = '60kB' }
                    flow = { algorithm = 'cubic', paced = false }";
    write("up.toml", scenario).unwrap();
    let flags = "--trace recorded/up.trace --delays recorded/up.delays --rtt 30ms --buffer 60kB";
    for args in ["recorded/up.toml", flags] {
        let json = printed(&format!("{args} --duration 10s --seeds 1 --format json"));
        let rows: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
        let goodput = rows[0]["goodput_mbit"].as_f64().unwrap();
        assert!((3.2..3.48).contains(&goodput), "{goodput}");
    }
}

#[test]
fn a_warm_up_leaves_slow_starts_losses_out() {
    let resent = |flags: &str| {
        let json = printed(&format!(
            "--rate 20Mbit --rtt 100ms --duration 8s --seeds 1 --format json{flags}"
        ));
        let rows: Vec<serde_json::Value> = serde_json::from_str(&json).unwrap();
        let reno = rows.iter().find(|row| row["algorithm"] == "reno").unwrap();
        reno["retransmissions"].as_f64().unwrap()
    };
    assert!(resent("") > 50.0);
    assert!(resent(" --warm-up 4s") < 5.0);
}

#[test]
fn a_name_stays_text_in_a_plot() {
    let directory = env!("CARGO_TARGET_TMPDIR");
    let text = "title = '<script>&'
        duration = '2s'
        link = { rate = '1Mbit', rtt = '20ms' }
        flow = { algorithm = 'aira' }";
    std::fs::write(format!("{directory}/marked.toml"), text).unwrap();
    printed("marked.toml --plots drawn");
    for plot in ["window", "increase", "goodput"] {
        let svg = std::fs::read_to_string(format!("{directory}/drawn/marked-{plot}.svg")).unwrap();
        assert!(svg.contains("&lt;script&gt;&amp;") && !svg.contains("<script"));
    }
}

#[test]
fn a_mistake_gets_the_way_out() {
    for (args, expected) in [
        ("aira-rt", "did you mean \"aira-rtt\"?"),
        ("aira-rtt --sweep 1", "leave out --sweep"),
        ("aira-rtt --warm-up 5m", "shorter than the run's 300 s"),
        (
            "aira-rtt --variant cubic",
            "choose from [\"reno\", \"aira\"]",
        ),
        ("aira-rtt --show --paper", "cannot be used with"),
        ("--path lossy --queue codel", "drop-tail, red or mark-only"),
        ("aira-rtt --transfers", "cannot be used with"),
        ("aira-rtt --shared-bottleneck", "cannot be used with"),
        ("--path lossy --transfers --flows 2", "cannot be used with"),
        ("--path lossy --transfers --plots p", "cannot be used with"),
        ("--path lossy --load 20%", "without --transfers"),
        ("--path lossy --transfers --load 0", "above 0%"),
        ("--path lossy --transfers 5kB:0", "a weight from 1"),
        ("--path lossy --transfers 5kB,5kB", "different sizes"),
        ("--path lossy --transfers 1B", "lower the load"),
        ("--path lossy --transfers 9GB", "less than one transfer"),
        ("absent.toml", "absent.toml: cannot be read"),
        ("--rate 50Mbit", "give both --rate and --rtt"),
        ("--rate 50 --rtt 1s", "such as 50Mbit"),
        (
            "--path lossy --buffer 7",
            "--buffer: \"7\" is not an amount",
        ),
        ("--rate 100Gbit --rtt 10s", "lower the rate"),
        (
            "areno-loss --sweep 5",
            "link[1].loss: \"5\" is not a percentage",
        ),
    ] {
        let output = sim(args);
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(
            !output.status.success() && said.contains(expected),
            "{args}: {said}"
        );
    }
}
