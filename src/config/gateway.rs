//! The settings of `longhaul run`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use ipnet::IpNet;
use smart_default::SmartDefault;
use tracing::Level;

use super::values::{self, Choice, Mark, one_of, switch};
use super::{Document, Problems, Section, rules};
use crate::relay::{Limits, Settings};
use crate::units::{BadValue, Size, parse_duration, parse_within};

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
#[derive(Debug, Clone, Default, PartialEq, clap::Args)]
pub struct Overrides {
    /// A TOML or YAML file of settings; LONGHAUL_* variables win over it, and flags over both
    #[arg(short, long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// The interface that faces the WAN
    #[arg(short, long, value_name = "NAME", value_parser = values::interface_name)]
    pub interface: Option<String>,
    /// The default congestion control on the WAN side, or "bypass" [default: areno]
    #[arg(short, long, value_name = "NAME")]
    pub algorithm: Option<Choice>,
    /// Where to serve /metrics, /flows, /links, /healthz and /readyz [default: 127.0.0.1:9464]
    #[arg(short, long, value_name = "ADDRESS:PORT", value_parser = values::listen_address)]
    pub listen: Option<SocketAddr>,
    /// How many threads move packets, or "auto" for one on each core [default: 1]
    #[arg(short, long, value_name = "COUNT", value_parser = values::workers)]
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
        let (port, log) = (&self.port, &self.log);
        let has_same_state = self.state_directory == new.state_directory;
        let captures_alike = port.capture_marked == new.port.capture_marked;
        let keys = [
            ("interface", self.interface == new.interface),
            ("workers", port.workers == new.port.workers),
            ("admin.listen", self.listen == new.listen),
            ("admin.flows_from", self.flows_from == new.flows_from),
            ("log.format", log.format == new.log.format),
            ("log.level", log.level == new.log.level),
            ("state.directory", has_same_state),
            ("port.offload", port.offload == new.port.offload),
            ("port.batch_reads", port.batch_reads == new.port.batch_reads),
            ("port.mark", port.mark == new.port.mark),
            ("port.capture_marked", captures_alike),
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
    let expected = format!("a size of {LEAST_MEMORY} or more, such as 512MiB");
    parse_within(text, LEAST_MEMORY.., &expected)
}

fn directory(text: &str) -> Result<PathBuf, BadValue> {
    let path = (text.starts_with('/') && !text.contains('\0')).then(|| text.into());
    BadValue::unless(path, text, "an absolute path, such as /run/longhaul")
}

fn read_shutdown(section: &mut Section<'_>, has_state: bool) -> Shutdown {
    let deadline = section.get("deadline", parse_duration);
    let successor = section.get("successor", switch).unwrap_or(false);
    if successor && !has_state {
        let problem = "needs state.directory, where the bytes would be left";
        section.report("successor", problem);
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
        offload: section.get("offload", switch).unwrap_or(true),
        batch_reads: section.get("batch_reads", values::switch_or_auto).flatten(),
        mark: section.get("mark", str::parse).unwrap_or_default(),
        capture_marked: section.get("capture_marked", switch).unwrap_or(true),
    }
}

#[derive(Debug, Clone, Copy, SmartDefault, PartialEq, Eq)]
pub struct LogSettings {
    #[default(LogFormat::Text)]
    pub format: LogFormat,
    #[default(Level::INFO)]
    pub level: Level,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogSettings {
    pub(super) fn read(section: &mut Section<'_>) -> Self {
        let formats = [("text", LogFormat::Text), ("json", LogFormat::Json)];
        let levels = [
            ("error", Level::ERROR),
            ("warn", Level::WARN),
            ("info", Level::INFO),
            ("debug", Level::DEBUG),
        ];
        let format = section.get("format", |text| one_of(text, "a log format", formats));
        let level = section.get("level", |text| one_of(text, "a log level", levels));
        let usual = Self::default();
        Self {
            format: format.unwrap_or(usual.format),
            level: level.unwrap_or(usual.level),
        }
    }
}
