//! Single values, as a file or a flag spells them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use ipnet::IpNet;
use smart_default::SmartDefault;

use super::spelling::{advice, fold};
use crate::congestion::Algorithm;
use crate::units::{BadValue, parse_within};

const BYPASS: &str = "bypass";

/// Each has buffers of its own, which no limit counts.
const MOST_WORKERS: usize = 64;
const LONGEST_NAME: usize = 64;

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
        Ok(
            match one_of(text, "an algorithm", names.into_iter().map(|it| (it, it)))? {
                BYPASS => Self::Bypass,
                name => Self::Accelerate(name),
            },
        )
    }
}

/// A packet mark. Neither it nor its complement is zero, which means "unmarked".
#[derive(Debug, Clone, Copy, SmartDefault, PartialEq, Eq)]
pub struct Mark(#[default(0x4c48)] u32);

impl Mark {
    pub const fn get(self) -> u32 {
        self.0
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
    let fits = (1..libc::IFNAMSIZ).contains(&text.len()) && !text.contains(forbidden);
    let expected = "an interface name, such as eth0; `ip link` lists them";
    BadValue::unless(fits.then(|| text.to_owned()), text, expected)
}

/// An address and port. A port alone, or after `localhost`, is on IPv4 loopback.
pub fn listen_address(text: &str) -> Result<SocketAddr, BadValue> {
    let lowered = text.to_lowercase();
    let port = lowered.strip_prefix("localhost:").unwrap_or(text).parse();
    let local = port.ok().map(|port| (Ipv4Addr::LOCALHOST, port).into());
    let expected = "an address and port, such as 127.0.0.1:9464 or [::1]:9464";
    BadValue::unless(local.or(text.parse().ok()), text, expected)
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
    let prefix = BadValue::unless(parsed, text, expected)?;
    let (network, host) = (prefix.trunc(), prefix.addr());
    if prefix == network {
        return Ok(prefix);
    }
    let cure = format!("write {network} for the network, or {host} for the host");
    let expected = format!("the start of a prefix; {cure}");
    Err(BadValue::new(text, expected))
}

/// `5000-5100`, or as iptables has it, `5000:5100`.
pub fn port_range(text: &str) -> Result<RangeInclusive<u16>, BadValue> {
    let (first, last) = text.split_once(['-', '–', ':']).unwrap_or((text, text));
    let expected = "a port from 1 to 65535, or a rising range such as \"5000-5100\"";
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(BadValue::new(text, expected)),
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
    let expected = format!("a whole number from 1 to {}", u32::MAX);
    parse_within(text, 1..=u32::MAX as usize, &expected)
}

/// `auto` is one for each core that the process may use.
pub fn workers(text: &str) -> Result<usize, BadValue> {
    if fold(text) == "auto" {
        let cores = std::thread::available_parallelism();
        return Ok(cores.map_or(1, |cores| cores.get().min(MOST_WORKERS)));
    }
    let expected = format!("a number of workers from 1 to {MOST_WORKERS}, or \"auto\"");
    parse_within(text, 1..=MOST_WORKERS, &expected)
}

pub(super) fn name(text: &str) -> Result<Arc<str>, BadValue> {
    line(text, LONGEST_NAME).map(Arc::from)
}

pub fn line(text: &str, longest: usize) -> Result<String, BadValue> {
    let fits = (1..=longest).contains(&text.chars().count()) && !text.contains(char::is_control);
    let expected = format!("one line of 1 to {longest} characters");
    BadValue::unless(fits.then(|| text.to_owned()), text, &expected)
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

/// The one of `choices` that `text` names. They are all of one `kind`.
pub(super) fn one_of<T>(
    text: &str,
    kind: &str,
    choices: impl IntoIterator<Item = (&'static str, T)>,
) -> Result<T, BadValue> {
    let (names, values): (Vec<_>, Vec<_>) = choices.into_iter().unzip();
    let chosen = std::iter::zip(&names, values).find(|(name, _)| fold(name) == fold(text));
    let expected = || BadValue::new(text, format!("{kind}; {}", advice(text, &names)));
    Ok(chosen.ok_or_else(expected)?.1)
}
