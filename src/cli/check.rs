//! `longhaul check`.

use std::net::SocketAddr;

use anyhow::{Result, ensure};

use super::report;
use crate::config::{Overrides, Source, Variables};
use crate::port::{self, Finding};
use crate::relay::{Policy, Rule, Settings};
use crate::units::Fraction;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    settings: Overrides,
    /// Say which rule a connection gets, from its WAN host's address and the port that it is opened to
    #[arg(short, long, value_name = "ADDRESS:PORT", value_parser = endpoint)]
    to: Vec<SocketAddr>,
    /// Check the settings alone, as for another machine; this needs no privileges
    #[arg(long)]
    no_host: bool,
}

pub fn run(args: Args) -> Result<()> {
    let config = Source::new(Variables::of_process()?, args.settings).load()?;
    let mut findings = review(&config.relay);
    if !args.no_host {
        findings.extend(port::preflight(&config));
    }
    let mut lines: Vec<_> = findings.iter().map(line).collect();
    let policy = Policy::new(config.relay);
    for to in args.to {
        let rule = policy.lookup(to.ip().to_canonical(), to.port());
        lines.push(format!("{to} gets {:?}: {}", rule.name, describe(rule)));
    }
    report::print(&(lines.join("\n") + "\n"))?;
    let is_problem = |finding: &Finding| matches!(finding, Finding::Problem(_));
    ensure!(
        !findings.iter().any(is_problem),
        "this host is not ready; mend the problems above, or pass --no-host to check the settings alone"
    );
    Ok(())
}

fn review(settings: &Settings) -> Vec<Finding> {
    let destinations = &settings.destinations;
    let prefixes: usize = destinations.iter().map(|each| each.prefixes.len()).sum();
    let mut findings = vec![Finding::Good(format!(
        "the settings are valid (destinations: {}, prefixes: {prefixes}, default: {})",
        destinations.len(),
        describe(&settings.default)
    ))];
    let uncapped = |rule: &&Rule| rule.algorithm.is_none() && rule.max_rate.is_some();
    findings.extend(settings.rules().filter(uncapped).map(|rule| {
        let name = &rule.name;
        let text = format!("{name:?} is bypassed, so its max_rate does nothing");
        Finding::Warning(text)
    }));
    findings
}

fn describe(rule: &Rule) -> String {
    let Some(algorithm) = &rule.algorithm else {
        return "bypass".into();
    };
    let least_rtt = rule.min_rtt.map(std::time::Duration::from);
    let parts = [
        Some(algorithm.name().to_owned()),
        (rule.lan_algorithm != Rule::default().lan_algorithm)
            .then(|| format!("lan_algorithm {}", rule.lan_algorithm.name())),
        rule.wants_ecn().then(|| "ecn".into()),
        rule.sack.then(|| "sack".into()),
        rule.window_scale.then(|| "window_scale".into()),
        rule.shared_bottleneck.then(|| "shared_bottleneck".into()),
        rule.link.as_ref().map(|link| format!("link {link:?}")),
        rule.link_per_prefix
            .map(|it| format!("link_per_prefix /{} and /{}", it.ipv4, it.ipv6)),
        rule.manage_downloads.then(|| "manage_downloads".into()),
        rule.background.then(|| "background".into()),
        rule.max_rate.map(|rate| format!("max_rate {rate}")),
        rule.max_download_rate
            .map(|rate| format!("max_download_rate {rate}")),
        (rule.control > Fraction::ZERO).then(|| format!("control {}", rule.control)),
        least_rtt.map(|rtt| format!("min_rtt {rtt:?}")),
    ];
    Vec::from_iter(parts.into_iter().flatten()).join(", ")
}

fn line(finding: &Finding) -> String {
    match finding {
        Finding::Good(text) => format!("ok       {text}"),
        Finding::Warning(text) => format!("warning  {text}"),
        Finding::Problem(text) => format!("problem  {text}"),
    }
}

fn endpoint(text: &str) -> Result<SocketAddr, &'static str> {
    let advice = "give an address and a port, such as 198.51.100.9:443 or [2001:db8::1]:443";
    text.trim().parse().map_err(|_| advice)
}
