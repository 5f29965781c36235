//! Single values, as a file or a flag spells them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;

use super::spelling::{advice, fold};
use crate::congestion::Algorithm;

const BYPASS: &str = "bypass";

/// Each has buffers of its own, which no limit counts.
const MOST_WORKERS: usize = 64;
const LONGEST_NAME: usize = 64;

/// Text that is not what its setting takes.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct BadValue {
    text: String,
    expected: String,
}

impl BadValue {
    pub fn new(text: &str, expected: impl Into<String>) -> Self {
        Self {
            text: text.to_owned(),
            expected: expected.into(),
        }
    }
}

/// What an `algorithm` setting names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    /// One of [`Algorithm::all`], by name.
    Accelerate(&'static str),
    Bypass,
}

impl FromStr for Choice {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let mut names: Vec<_> = Algorithm::all().iter().map(Algorithm::name).collect();
        names.push(BYPASS);
        match names.iter().find(|name| fold(name) == fold(text)) {
            Some(&BYPASS) => Ok(Self::Bypass),
            Some(name) => Ok(Self::Accelerate(name)),
            None => Err(BadValue::new(
                text,
                format!("an algorithm; {}", advice(text, &names)),
            )),
        }
    }
}

/// A packet mark. Neither it nor its complement is zero, which means "unmarked".
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Mark(u32);

impl Mark {
    pub const fn get(self) -> u32 {
        self.0
    }
}

impl Default for Mark {
    fn default() -> Self {
        Self(0x4c48)
    }
}

impl FromStr for Mark {
    type Err = BadValue;

    fn from_str(text: &str) -> Result<Self, BadValue> {
        let number = match text.to_lowercase().strip_prefix("0x") {
            Some(digits) => u32::from_str_radix(digits, 16),
            None => text.parse(),
        };
        match number {
            Ok(mark @ 1..=0xffff_fffe) => Ok(Self(mark)),
            _ => Err(BadValue::new(text, "a mark from 1 to 0xfffffffe")),
        }
    }
}

pub fn interface_name(text: &str) -> Result<String, BadValue> {
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || c == '/' || c == ':';
    if text.is_empty() || text.len() >= libc::IFNAMSIZ || text.contains(forbidden) {
        return Err(BadValue::new(
            text,
            "an interface name, such as eth0; `ip link` lists them",
        ));
    }
    Ok(text.to_owned())
}

/// An address and port. A port alone, or after `localhost`, is on IPv4 loopback.
pub fn listen_address(text: &str) -> Result<SocketAddr, BadValue> {
    let lowered = text.to_lowercase();
    let port = lowered.strip_prefix("localhost:").unwrap_or(text).parse();
    port.map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .or_else(|_| text.parse())
        .map_err(|_| {
            BadValue::new(
                text,
                "an address and port, such as 127.0.0.1:9464 or [::1]:9464",
            )
        })
}

/// An address alone stands for that one host.
pub fn prefix(text: &str) -> Result<IpNet, BadValue> {
    let parsed = match text.split_once('/') {
        None => text.parse::<IpAddr>().ok().map(IpNet::from),
        Some((address, length)) => {
            let parts = address.trim().parse().ok().zip(length.trim().parse().ok());
            parts.and_then(|(address, length)| IpNet::new(address, length).ok())
        }
    };
    let expected = "an address or a prefix, such as 192.0.2.0/24";
    let prefix = parsed.ok_or_else(|| BadValue::new(text, expected))?;
    let (network, host) = (prefix.trunc(), prefix.addr());
    if prefix != network {
        let cure = format!("write {network} for the network, or {host} for the host");
        return Err(BadValue::new(
            text,
            format!("the start of a prefix; {cure}"),
        ));
    }
    Ok(prefix)
}

/// `5000-5100`, or as iptables has it, `5000:5100`.
pub fn port_range(text: &str) -> Result<RangeInclusive<u16>, BadValue> {
    let (first, last) = text.split_once(['-', '–', ':']).unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(BadValue::new(
            text,
            "a port from 1 to 65535, or a rising range such as \"5000-5100\"",
        )),
    }
}

pub fn switch(text: &str) -> Result<bool, BadValue> {
    match fold(text).as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(BadValue::new(text, "true or false")),
    }
}

/// `None` for `auto`, which leaves it to the gateway.
pub fn switch_or_auto(text: &str) -> Result<Option<bool>, BadValue> {
    if fold(text) == "auto" {
        return Ok(None);
    }
    let bad = |_| BadValue::new(text, "true, false or \"auto\"");
    switch(text).map(Some).map_err(bad)
}

pub fn count(text: &str) -> Result<usize, BadValue> {
    match text.parse::<u32>() {
        Ok(count @ 1..) => Ok(count as usize),
        _ => Err(BadValue::new(
            text,
            format!("a whole number from 1 to {}", u32::MAX),
        )),
    }
}

/// `auto` is one for each core that the process may use.
pub fn workers(text: &str) -> Result<usize, BadValue> {
    if fold(text) == "auto" {
        let cores = std::thread::available_parallelism();
        return Ok(cores.map_or(1, |cores| cores.get().min(MOST_WORKERS)));
    }
    match text.parse() {
        Ok(count @ 1..=MOST_WORKERS) => Ok(count),
        _ => Err(BadValue::new(
            text,
            format!("a number of workers from 1 to {MOST_WORKERS}, or \"auto\""),
        )),
    }
}

pub(super) fn name(text: &str) -> Result<Arc<str>, String> {
    if !(1..=LONGEST_NAME).contains(&text.chars().count()) || text.contains(char::is_control) {
        let expected = format!("one line of 1 to {LONGEST_NAME} characters");
        return Err(BadValue::new(text, expected).to_string());
    }
    Ok(text.into())
}

/// Lets a destination or a variable take back what it would inherit.
pub(super) fn unless_off<T, E>(
    parse: impl Fn(&str) -> Result<T, E>,
) -> impl Fn(&str) -> Result<Option<T>, E> {
    move |text| match fold(text).as_str() {
        "off" | "none" | "false" => Ok(None),
        _ => parse(text).map(Some),
    }
}
