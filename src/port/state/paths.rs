//! Keeps what has been learned of the paths for the next gateway.
//!
//! The file is a line with the format's version and a CRC-32, and then the JSON that this covers.

use std::io::{self, ErrorKind, Read, Write};
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::directory::{Directory, StateError, open_own};
use crate::path::{Capacity, HostCache, RESUME_WITHIN};
use crate::relay::{Policy, Stamp, Unusable};
use crate::units::{Duration, Instant, Rate};

const VERSION: u32 = 1;
const SUFFIX: &str = "paths";
/// More than a full host cache and the most destinations take.
const LONGEST: u64 = 16 << 20;

#[derive(Debug)]
pub struct PathsFile {
    directory: Directory,
    stamp: Stamp,
}

/// Times are microseconds on the clock that `origin` names, and rates are bits a second.
#[derive(Debug, Serialize, Deserialize)]
struct Paths {
    origin: String,
    saved_at: i64,
    hosts: Vec<Host>,
    /// Each shared link's rate, by the name of its rule.
    links: Vec<(String, u64)>,
}

#[derive(Debug, Serialize, Deserialize)]
struct Host {
    address: IpAddr,
    rate: u64,
    rtt: u64,
    measured_at: i64,
}

impl PathsFile {
    pub(super) fn new(directory: Directory, stamp: Stamp) -> Self {
        Self { directory, stamp }
    }

    pub fn save(&self, now: Instant, hosts: &HostCache, policy: &Policy) -> Result<(), StateError> {
        let on_clock = |at: Instant| (at + self.stamp.epoch).total_micros();
        let host = |(address, capacity): (IpAddr, Capacity)| Host {
            address,
            rate: capacity.rate.bits_per_second(),
            rtt: capacity.rtt.total_micros(),
            measured_at: on_clock(capacity.at),
        };
        let links = policy
            .link_rates()
            .map(|(name, rate)| (name.to_string(), rate.bits_per_second()));
        let paths = Paths {
            origin: self.stamp.origin.clone(),
            saved_at: on_clock(now),
            hosts: hosts.capacities().into_iter().map(host).collect(),
            links: links.collect(),
        };
        self.directory.replace(SUFFIX, |mut file| {
            let json = serde_json::to_string(&paths)?;
            let sum = crc32fast::hash(json.as_bytes());
            file.write_all(format!("{VERSION} {sum}\n{json}").as_bytes())
        })
    }

    /// Logs it if the file cannot be used.
    pub fn load(&self, now: Instant, hosts: &HostCache, policy: &Policy) {
        let file = self.directory.file(SUFFIX);
        let mut bytes = Vec::new();
        let read = open_own(&file).and_then(|file| file.take(LONGEST).read_to_end(&mut bytes));
        let paths = match read.and_then(|_| self.decode(&bytes).map_err(io::Error::other)) {
            Ok(paths) => paths,
            Err(cause) if cause.kind() == ErrorKind::NotFound => return,
            Err(cause) => return tracing::warn!(?file, %cause, "starting without this state"),
        };
        let epoch = self.stamp.epoch.total_micros() as i64;
        let ours = |micros: i64| Instant::from_micros(micros.saturating_sub(epoch)).min(now);
        for host in paths.hosts {
            let capacity = Capacity {
                rate: Rate::from_bits_per_second(host.rate),
                rtt: Duration::from_micros(host.rtt),
                at: ours(host.measured_at),
            };
            hosts.remember(host.address, capacity);
        }
        if now <= ours(paths.saved_at) + RESUME_WITHIN {
            let rate = |(name, bits)| (name, Rate::from_bits_per_second(bits));
            policy.recall_links(paths.links.into_iter().map(rate).collect());
        }
    }

    fn decode(&self, bytes: &[u8]) -> Result<Paths, Unusable> {
        let split = || {
            let (head, json) = str::from_utf8(bytes).ok()?.split_once('\n')?;
            let (version, sum) = head.split_once(' ')?;
            Some((version.parse().ok()?, sum, json))
        };
        let (version, sum, json) = split().ok_or(Unusable::Damaged)?;
        if version != VERSION {
            return Err(Unusable::Version(version));
        }
        let is_whole = sum.parse() == Ok(crc32fast::hash(json.as_bytes()));
        let paths = serde_json::from_str::<Paths>(json).ok();
        match paths.filter(|_| is_whole) {
            Some(paths) if paths.origin == self.stamp.origin => Ok(paths),
            Some(_) => Err(Unusable::Foreign),
            None => Err(Unusable::Damaged),
        }
    }
}
