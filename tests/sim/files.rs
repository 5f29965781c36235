//! Scenario files, sound and unsound.

use longhaul::congestion::Algorithm;
use longhaul::lab::link::{Queue, Red};
use longhaul::lab::plot;
use longhaul::lab::sim::{NAMED, Overrides};
use longhaul::units::Size;
use smoltcp::time::Duration;

const LINK: &str = "link = { rate = '1Mbit', rtt = '20ms' }\n";
const FLOW: &str = "flow = { algorithm = 'reno' }\n";

#[test]
fn every_named_scenario_runs_and_is_drawn() {
    let overrides = Overrides {
        duration: Some(Duration::from_millis(700)),
        seeds: Some(1),
        ..Overrides::default()
    };
    for (name, text) in NAMED {
        let experiment = crate::read(text, &overrides).unwrap();
        let findings = experiment.run(|_| {}).unwrap();
        assert_eq!(findings.len(), experiment.cases.len(), "{name}");
        assert!(
            findings.iter().any(|each| each.total.goodput_mbit > 0.0),
            "{name}"
        );
        let figures = plot::figures(&experiment, &findings);
        let svg = figures[0].1.to_svg().unwrap();
        assert!(svg.contains("<polyline"), "{name}");
    }
}

#[test]
fn every_file_in_the_directory_has_a_name() {
    let directory = concat!(env!("CARGO_MANIFEST_DIR"), "/config/scenarios");
    assert_eq!(std::fs::read_dir(directory).unwrap().count(), NAMED.len());
}

#[test]
fn each_variant_is_run_at_each_point() {
    let text = "link = { rate = '$rate', rtt = '20ms' }
        flow = { algorithm = 'aira', aira.min_increase = '$Least' }
        variant = [{ least = 0.2 }, { name = 'half', least = 0.5 }]
        sweep = { name = 'rate', values = ['1Mbit', '2 Mbps'] }";
    let cases = crate::read(text, &Overrides::default()).unwrap().cases;
    let seen: Vec<_> = cases
        .iter()
        .map(|case| (&*case.variant, case.scenario.links[0].path.rate.mbit()))
        .collect();
    assert_eq!(
        seen,
        [("0.2", 1.0), ("half", 1.0), ("0.2", 2.0), ("half", 2.0)]
    );
    let mut aira: Algorithm = "aira".parse().unwrap();
    aira.set("min_increase", "0.5").unwrap();
    assert_eq!(cases[1].scenario.groups[0].algorithm, aira);
}

#[test]
fn every_name_of_a_queue_keeps_its_meaning() {
    let red = Queue::Red(Red::for_buffer(Size::from_bytes(50_000)));
    let marking = Queue::MarkOnly(Duration::from_millis(5));
    for (name, queue) in [
        ("drop-tail", Queue::DropTail),
        ("Drop Tail", Queue::DropTail),
        ("RED", red),
        ("mark-only", marking),
        ("mark_only", marking),
        ("mark", marking),
    ] {
        let text = format!(
            "{FLOW}link = {{ rate = '1Mbit', rtt = '20ms', buffer = '50kB', queue = '{name}' }}"
        );
        let cases = crate::read(&text, &Overrides::default()).unwrap().cases;
        assert_eq!(cases[0].scenario.links[0].path.queue, queue, "{name}");
    }
}

#[test]
fn an_error_names_its_key() {
    let link = |keys: &str| format!("{FLOW}[[link]]\nrate = '1Mbit'\nrtt = '20ms'\n{keys}");
    let flow = |keys: &str| format!("{LINK}[[flow]]\nalgorithm = 'aira'\n{keys}");
    let top = |keys: &str| format!("{LINK}{FLOW}{keys}");
    for (text, expected) in [
        (String::new(), "link: is missing"),
        (format!("link = []\n{FLOW}"), "link: has 0 entries"),
        (
            format!("link = [3]\n{FLOW}"),
            "link[1]: \"3\" is not a table",
        ),
        (
            top("duraton = '1s'"),
            "duraton: unknown key; did you mean \"duration\"?",
        ),
        (
            top("duration = '10years'"),
            "duration: \"10years\" is not a time",
        ),
        (top("warmup = '60s'"), "warmup: leaves nothing"),
        (top("seeds = 0"), "seeds: \"0\" is not a number"),
        (
            top("variant = { loss = '1%' }"),
            "variant.loss: is never used",
        ),
        (top("sweep = { name = 'x' }"), "sweep.values: is missing"),
        (
            link("loss = 0.3"),
            "link[1].loss: \"0.3\" is not a percentage",
        ),
        (
            link("thin_acks = true"),
            "link[1].slot: only ACKs that share a slot",
        ),
        (
            link("handover_gap = '50ms'"),
            "link[1].handover_every: a handover's",
        ),
        (
            link("trace = 'absent.trace'"),
            "link[1].trace: \"absent.trace\" cannot be read",
        ),
        (
            link("fading = 2\nchange = { at = '1s', rate = '2Mbit' }"),
            "link[1].change.rate: cannot change",
        ),
        (
            link("loss = '$loss'"),
            "link[1].loss: \"$loss\" has no value",
        ),
        (
            link("buffer = 100"),
            "link[1].buffer: \"100\" is not an amount",
        ),
        (
            link("queue = 'red'\nred_min = '1 BDP'"),
            "link[1].red_min: ",
        ),
        (
            link("change = [{ at = '2s' }, { at = '1s' }]"),
            "link[1].change[2].at: ",
        ),
        (
            flow("shared_bottleneck = true").replace("aira", "fixed"),
            "flow[1].shared_bottleneck: fixed cannot share",
        ),
        (flow("count = 1000000"), "flow[1].count: "),
        (flow("background = true"), "flow[1].background: needs a"),
        (
            flow("to = 2"),
            "flow[1].to: \"2\" is not a number from 0 to 1",
        ),
        (
            flow("from = 1"),
            "flow[1].to: the flow begins and ends at router 1",
        ),
        (
            flow("rtt = '10ms'"),
            "flow[1].rtt: is less than its links' 20 ms",
        ),
        (flow("start = '2h'"), "flow[1].start: "),
        (flow("aira.min_increase = 7"), "flow[1].aira.min_increase: "),
        (
            flow("[[flow]]\nalgorithm = 'aira'"),
            "flow: two are called \"aira\"",
        ),
    ] {
        let report = crate::read(&text, &Overrides::default()).unwrap_err();
        assert!(report.contains(expected), "no {expected:?} in {report}");
    }
}

#[test]
fn absurd_work_is_refused_before_it_begins() {
    let refusal = |keys: &str| {
        let experiment = crate::read(&format!("{FLOW}{keys}"), &Overrides::default()).unwrap();
        experiment.run(|_| {}).unwrap_err()
    };
    let long = refusal("duration = '24h'\nlink = { rate = '100Gbit', rtt = '1ms' }");
    assert!(long.to_string().starts_with("this could take"));
    let deep = refusal("link = { rate = '1Mbit', rtt = '1ms', buffer = '900GB' }");
    assert!(deep.to_string().starts_with("the links would hold"));
}
