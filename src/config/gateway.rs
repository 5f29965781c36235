//! The settings of `longhaul run`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;

use super::values::{self, BadValue, Choice, Mark};
use super::{Document, LogSettings, Problems, Section, rules};
use crate::relay::{Limits, Settings};
use crate::units::{Size, parse_duration};

const DEFAULT_ADMIN_PORT: u16 = 9464;

/// Inside the 10 s that Docker allows between SIGTERM and SIGKILL.
const DEFAULT_SHUTDOWN_DEADLINE: Duration = Duration::from_secs(8);

const MOST_FLOW_READERS: usize = 256;

const LEAST_MEMORY: Size = Size::from_mib(1);

#[derive(Debug, Clone, PartialEq)]
pub struct Config {
    pub interface: String,
    pub listen: SocketAddr,
    /// Who may read `/flows`, besides loopback.
    pub flows_from: Vec<IpNet>,
    pub log: LogSettings,
    pub relay: Settings,
    pub port: PortSettings,
    /// Where connections and their owed bytes outlive the process.
    pub state_directory: Option<PathBuf>,
    pub shutdown: Shutdown,
}

/// How the gateway stops.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shutdown {
    /// How long flows get to step aside.
    pub deadline: Duration,
    /// Another gateway will follow, so bytes that are still owed then can be left to it.
    pub successor: bool,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PortSettings {
    /// Each has a thread, and a queue of each TAP.
    pub workers: usize,
    pub offload: bool,
    /// Whether to read single packets in batches. Without it, each worker times both ways.
    pub batch_reads: Option<bool>,
    /// Tells the frames that the gateway has handled from those that it has not.
    pub mark: Mark,
    /// Whether to capture packets that have another mark or a shaper's class. They keep both.
    pub capture_marked: bool,
    /// Whether to capture the first and last segments of connections with bypassed addresses too.
    pub every_handshake: bool,
}

/// What the command line says. It wins over the variables and the file.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Overrides {
    pub interface: Option<String>,
    pub algorithm: Option<Choice>,
    pub listen: Option<SocketAddr>,
    pub workers: Option<usize>,
}

impl Config {
    pub fn read(document: Document, overrides: Overrides) -> Result<Self, Problems> {
        document.read(|top| {
            if overrides.interface.is_none() {
                top.require(
                    "interface",
                    "name the one that faces the WAN, with this key, --interface or LONGHAUL_INTERFACE",
                );
            }
            let interface = top.get("interface", values::interface_name);
            let workers = overrides.workers.or(top.get("workers", values::workers));
            let (listen, flows_from) = top.section("admin", |admin| {
                admin.allow_empty("flows_from");
                (
                    admin.get("listen", values::listen_address),
                    admin.list("flows_from", MOST_FLOW_READERS, values::prefix),
                )
            });
            let (default, destinations) = rules::read(top, overrides.algorithm);
            let state_directory = top.section("state", |state| state.get("directory", directory));
            let has_state = state_directory.is_some();
            let loopback = SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_ADMIN_PORT));
            Self {
                interface: overrides.interface.or(interface).unwrap_or_default(),
                listen: overrides.listen.or(listen).unwrap_or(loopback),
                flows_from,
                log: top.section("log", LogSettings::read),
                relay: Settings {
                    default,
                    destinations,
                    limits: top.section("limits", read_limits),
                },
                port: top.section("port", |port| read_port(port, workers.unwrap_or(1), has_state)),
                state_directory,
                shutdown: top.section("shutdown", |it| read_shutdown(it, has_state)),
            }
        })
    }

    /// The keys in which `new` differs, among those that a running gateway cannot change.
    pub fn needs_restart_for(&self, new: &Self) -> Vec<&'static str> {
        let keys = [
            ("interface", self.interface == new.interface),
            ("workers", self.port.workers == new.port.workers),
            ("admin.listen", self.listen == new.listen),
            ("admin.flows_from", self.flows_from == new.flows_from),
            ("log.format", self.log.format == new.log.format),
            ("log.level", self.log.level == new.log.level),
            (
                "state.directory",
                self.state_directory == new.state_directory,
            ),
            ("port.offload", self.port.offload == new.port.offload),
            (
                "port.batch_reads",
                self.port.batch_reads == new.port.batch_reads,
            ),
            ("port.mark", self.port.mark == new.port.mark),
            (
                "port.capture_marked",
                self.port.capture_marked == new.port.capture_marked,
            ),
        ];
        let changed = keys.into_iter().filter(|(_, same)| !same);
        changed.map(|(key, _)| key).collect()
    }
}

fn read_limits(section: &mut Section<'_>) -> Limits {
    let mut limits = Limits::default();
    section.update("memory", &mut limits.memory, memory);
    section.update("max_flows", &mut limits.max_flows, values::count);
    section.update("max_handshakes", &mut limits.max_handshakes, values::count);
    section.update("max_links", &mut limits.max_links, values::count);
    limits
}

fn memory(text: &str) -> Result<Size, BadValue> {
    let size = text.parse().ok().filter(|&size| size >= LEAST_MEMORY);
    size.ok_or_else(|| {
        BadValue::new(
            text,
            format!("a size of {LEAST_MEMORY} or more, such as 512MiB"),
        )
    })
}

fn directory(text: &str) -> Result<PathBuf, BadValue> {
    match text.starts_with('/') && !text.contains('\0') {
        true => Ok(text.into()),
        false => Err(BadValue::new(
            text,
            "an absolute path, such as /run/longhaul",
        )),
    }
}

fn read_shutdown(section: &mut Section<'_>, has_state: bool) -> Shutdown {
    let deadline = section.get("deadline", parse_duration);
    let successor = section.get("successor", values::switch).unwrap_or(false);
    if successor && !has_state {
        section.report(
            "successor",
            "needs state.directory, where the bytes would be left",
        );
    }
    Shutdown {
        deadline: deadline.map_or(DEFAULT_SHUTDOWN_DEADLINE, Duration::from),
        successor,
    }
}

fn read_port(section: &mut Section<'_>, workers: usize, has_state: bool) -> PortSettings {
    PortSettings {
        workers,
        every_handshake: has_state,
        offload: section.get("offload", values::switch).unwrap_or(true),
        batch_reads: section.get("batch_reads", values::switch_or_auto).flatten(),
        mark: section.get("mark", str::parse).unwrap_or_default(),
        capture_marked: section
            .get("capture_marked", values::switch)
            .unwrap_or(true),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::relay::Rule;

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
        let sample = plain(include_str!("../../config/minimal.toml")).unwrap();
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
                format: crate::config::LogFormat::Json,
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
}
