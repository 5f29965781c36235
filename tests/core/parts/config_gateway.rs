use std::time::Duration;

use longhaul::config::values::Choice;
use longhaul::config::{Document, *};
use longhaul::relay::{Limits, Rule, Settings};
use longhaul::units::Size;

fn read(text: &str, overrides: Overrides) -> Result<Config, String> {
    Document::parse("test.toml", text)
        .and_then(|document| Config::read(document, overrides))
        .map_err(|problems| problems.to_string())
}

fn plain(text: &str) -> Result<Config, String> {
    read(text, Overrides::default())
}

#[test]
fn the_sample_spells_out_the_defaults() {
    let sample = plain(include_str!("../../../config/minimal.toml")).unwrap();
    assert_eq!(sample, plain("interface = 'wan0'").unwrap());
    assert_eq!(sample.relay, Settings::default());
}

#[test]
fn every_setting_is_read_however_it_is_spelt() {
    let config = plain(
        "Interface = ' Wan0 '
        Workers = 3
        ADMIN.listen = 9000
        ADMIN.flows-from = '10.0.0.1'
        log = { format = 'JSON', level = 'Warn' }
        default.algorithm = 'Bypass'
        limits = { memory = '64 mib', max-flows = 1_000, max_handshakes = '10' }
        port = { offload = 'off', Batch-Reads = 'On', mark = 0x20, capture_marked = false }
        state.directory = '/run/Longhaul'
        shutdown = { deadline = '1.5s', successor = 'Yes' }",
    );
    let expected = Config {
        interface: "Wan0".into(),
        listen: "127.0.0.1:9000".parse().unwrap(),
        flows_from: vec!["10.0.0.1/32".parse().unwrap()],
        log: LogSettings {
            format: longhaul::config::LogFormat::Json,
            level: tracing::Level::WARN,
        },
        relay: Settings {
            default: Rule {
                algorithm: None,
                ..Rule::default()
            },
            destinations: Vec::new(),
            limits: Limits {
                memory: Size::from_mib(64),
                max_flows: 1000,
                max_handshakes: 10,
                ..Limits::default()
            },
        },
        port: PortSettings {
            workers: 3,
            offload: false,
            batch_reads: Some(true),
            mark: "0X20".parse().unwrap(),
            capture_marked: false,
            every_handshake: true,
        },
        state_directory: Some("/run/Longhaul".into()),
        shutdown: Shutdown {
            deadline: Duration::from_millis(1500),
            successor: true,
        },
    };
    assert_eq!(config, Ok(expected));
}

#[test]
fn flags_win_over_the_file() {
    let overrides = Overrides {
        interface: Some("eth1".into()),
        algorithm: Some(Choice::Bypass),
        listen: "[::1]:1".parse().ok(),
        workers: Some(2),
        config: None,
    };
    let text =
        "interface = 'eth0'\nworkers = 'Auto'\nadmin.listen = 2\ndefault.algorithm = 'areno'";
    let config = read(text, overrides).unwrap();
    assert_eq!(config.interface, "eth1");
    assert_eq!((config.listen.port(), config.port.workers), (1, 2));
    assert_eq!(config.relay.default.algorithm, None);
}

#[test]
fn all_problems_are_reported_together() {
    let report = plain(
        "interfce = 'eth0'
        workers = 65
        admin = 5
        default = { algorithm = 'arenno', areno.nonsense = 1 }
        limits = { memory = 512, max_flows = [1], Max_Flows = 2 }
        state.directory = 'state'
        shutdown.successor = true
        port.mark = 0",
    )
    .unwrap_err();
    for expected in [
        "test.toml has 12 problems:",
        "state.directory: \"state\" is not an absolute path",
        "shutdown.successor: needs state.directory",
        "workers: \"65\" is not a number of workers from 1 to 64",
        "interface: is missing",
        "interfce: unknown key; did you mean \"interface\"?",
        "admin: \"5\" is not a table",
        "default.algorithm: \"arenno\" is not an algorithm; did you mean \"areno\"?",
        "default.areno.nonsense: ",
        "limits.memory: \"512\" is not a size",
        "limits.max_flows: is also given as \"Max_Flows\"",
        "limits.max_flows: a list cannot go here",
        "port.mark: \"0\" is not a mark",
    ] {
        assert!(report.contains(expected), "no {expected:?} in {report}");
    }
}

#[test]
fn a_syntax_error_quotes_its_line() {
    let report = plain("\ninterface = eth0").unwrap_err();
    assert!(
        report.contains("line 2") && report.contains("`interface = eth0`"),
        "{report}"
    );
    assert_eq!(report.lines().count(), 1);
}

#[test]
fn the_report_stays_short_and_printable() {
    let long = "x".repeat(10_000);
    let report = plain(&format!("interface = 'a'\n\"\\u001b[2J{long}\" = 1")).unwrap_err();
    assert!(report.len() < 500 && !report.contains('\u{1b}'), "{report}");
    assert!(report.contains("unknown key"));
}
