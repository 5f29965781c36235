//! Runs a case with and without the gateway, and makes the faults that cases need.

use std::fmt::Debug;
use std::thread;

use anyhow::{Context, Result, ensure};
use longhaul::lab::host::{Connection, Family, Host};
use longhaul::lab::path::Path;
use longhaul::lab::testbed::{Role, Testbed, Wan};
use longhaul::lab::wait_until;

use crate::support::{SHORT_PATH, Site, cabled, emulated, run};

/// What the gateway must have done with a case's connections.
#[derive(Debug, Clone, Copy)]
pub enum Fate {
    /// It spliced this many, and stepped aside from none.
    Spliced(u64),
    /// It spliced none, for this reason.
    Bypassed(&'static str),
    /// It spliced this many, and let go of one for this reason.
    Ended(u64, &'static str),
    /// It spliced one. Whether it has let go yet depends on what it could still see.
    Began,
}

/// Which host acts: it opens the connection, and sends if only one does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Way {
    FromLan,
    FromWan,
}

/// Both ways and both families, for cases in which the two have nothing to do with each other.
pub const WAYS: [(Way, Family); 2] = [(Way::FromLan, Family::V4), (Way::FromWan, Family::V6)];

pub const WAYS_BY_FAMILIES: [(Way, Family); 4] = [
    (Way::FromLan, Family::V4),
    (Way::FromLan, Family::V6),
    (Way::FromWan, Family::V4),
    (Way::FromWan, Family::V6),
];

#[derive(Debug, Clone, Copy)]
pub struct Setup {
    pub medium: Medium,
    /// Tables of the gateway's configuration.
    pub settings: &'static str,
}

#[derive(Debug, Clone, Copy)]
pub enum Medium {
    Cables(Role),
    Emulated(fn() -> Path),
}

pub const CABLES: Setup = Setup::on(Medium::Cables(Role::Router));
pub const EMULATED: Setup = Setup::on(Medium::Emulated(|| SHORT_PATH));

impl Setup {
    pub const fn on(medium: Medium) -> Self {
        let settings = "";
        Self { medium, settings }
    }

    /// Returns what the applications saw, which is the same on both networks.
    pub fn compare<T: PartialEq + Debug + Send>(
        self,
        fate: Fate,
        case: impl Fn(&Net) -> Result<T> + Sync,
    ) -> Result<T> {
        let seen = each([Forwarding::Plain, Forwarding::Gateway], |forwarding| {
            let net = self.build(forwarding)?;
            let seen = case(&net)?;
            net.on_gateway(|site| fate.prove(site))?;
            Ok(seen)
        })?;
        let [plain, through] = seen;
        ensure!(
            plain == through,
            "plain forwarding gave {plain:?}, and the gateway {through:?}"
        );
        Ok(plain)
    }

    /// Compares a case in each of [`WAYS`]. `expected` keeps it from failing alike on both networks.
    pub fn both_ways<T: PartialEq + Debug + Send + Sync>(
        self,
        fate: Fate,
        expected: T,
        case: impl Fn(&Net, Ends<'_>) -> Result<T> + Sync,
    ) -> Result<()> {
        each(WAYS, |(way, family)| {
            let seen = self.compare(fate, |net| case(net, net.ends(way, family)))?;
            ensure!(seen == expected, "both gave {seen:?}, not {expected:?}");
            Ok(())
        })
        .map(drop)
    }

    fn build(self, forwarding: Forwarding) -> Result<Net> {
        let (bed, wan) = match self.medium {
            Medium::Cables(role) => (cabled(role)?, None),
            Medium::Emulated(path) => emulated(&path()).map(|(bed, wan)| (bed, Some(wan)))?,
        };
        Ok(Net {
            client: bed.client.clone(),
            gateway: bed.gateway.clone(),
            server: bed.server.clone(),
            wan,
            site: forwarding.start(bed, self.settings)?,
        })
    }
}

#[derive(Debug, Clone, Copy)]
enum Forwarding {
    Plain,
    Gateway,
}

impl Forwarding {
    fn start(self, bed: Testbed, settings: &str) -> Result<Option<Site>> {
        match self {
            Self::Plain => Ok(None),
            Self::Gateway => Site::configured(bed, settings).map(Some),
        }
    }
}

impl Fate {
    fn prove(self, site: &Site) -> Result<()> {
        let flows = match self {
            Self::Spliced(flows) | Self::Ended(flows, _) => flows,
            Self::Bypassed(_) => 0,
            Self::Began => 1,
        };
        wait_until(&format!("{flows} flows were spliced"), || {
            Ok(site.longhaul.metrics()?.flows() == flows)
        })?;
        match self {
            Self::Spliced(_) => ensure!(stepped_aside(site)? == 0, "a flow has stepped aside"),
            Self::Ended(_, reason) => site.expect_ended(reason, 1)?,
            Self::Bypassed(reason) => expect_bypassed(site, reason)?,
            Self::Began => {}
        }
        site.expect_ended("fault", 0)
    }
}

fn stepped_aside(site: &Site) -> Result<u64> {
    let metrics = site.longhaul.metrics()?;
    let ended = |labels: &[_]| metrics.sum("longhaul_flows_ended_total", labels);
    let over = ["closed", "reset", "reused"].map(|reason| ended(&[("reason", reason)]));
    let all = ended(&[]).context("no flow's end is counted")?;
    Ok((all - over.into_iter().flatten().sum::<f64>()) as u64)
}

pub fn expect_bypassed(site: &Site, reason: &str) -> Result<()> {
    wait_until(&format!("a connection is bypassed as {reason}"), || {
        Ok(site.metric("longhaul_flows_bypassed_total", &[("reason", reason)])? > 0)
    })
}

/// Runs all the cases at once, and reports every one that fails.
pub fn each<C: Debug + Copy + Send, T: Send, const N: usize>(
    cases: [C; N],
    run: impl Fn(C) -> Result<T> + Sync,
) -> Result<[T; N]> {
    let run = &run;
    let results = thread::scope(|scope| {
        let threads = cases.map(|case| scope.spawn(move || run(case)));
        threads.map(|thread| thread.join().expect("a case has panicked"))
    });
    let failures = cases.iter().zip(&results).filter_map(|(case, result)| {
        let error = result.as_ref().err()?;
        Some(format!("{case:?}: {error:#}"))
    });
    let failures: Vec<_> = failures.collect();
    ensure!(failures.is_empty(), failures.join("\n"));
    Ok(results.map(|result| result.expect("none has failed")))
}

/// One of the two networks that a case runs on.
pub struct Net {
    pub client: Host,
    pub gateway: Host,
    pub server: Host,
    wan: Option<Wan>,
    site: Option<Site>,
}

impl Net {
    pub fn ends(&self, way: Way, family: Family) -> Ends<'_> {
        let (near, far) = match way {
            Way::FromLan => (&self.client, &self.server),
            Way::FromWan => (&self.server, &self.client),
        };
        Ends { near, far, family }
    }

    pub fn wan(&self) -> Result<&Wan> {
        self.wan.as_ref().context("this case needs an emulator")
    }

    /// For what only the network with the gateway can show.
    pub fn on_gateway(&self, check: impl FnOnce(&Site) -> Result<()>) -> Result<()> {
        self.site.as_ref().map_or(Ok(()), check)
    }
}

#[derive(Clone, Copy)]
pub struct Ends<'a> {
    /// The host that acts.
    pub near: &'a Host,
    pub far: &'a Host,
    pub family: Family,
}

impl Ends<'_> {
    pub fn connect(self) -> Result<Connection> {
        self.near.connect_to(self.far, self.family)
    }
}

/// Firewall rules on one of a host's hooks, which share a counter named `hits`.
pub struct Rules<'a> {
    host: &'a Host,
    table: String,
}

impl<'a> Rules<'a> {
    pub fn add(host: &'a Host, hook: &str, rules: &str) -> Result<Self> {
        let family = if hook.starts_with("ingress") {
            "netdev"
        } else {
            "inet"
        };
        let table = format!("{family} t{:x}", fastrand::u64(..));
        let chain = format!("chain c {{ type filter hook {hook} priority 0;\n{rules}\n}}");
        let text = format!("table {table} {{\ncounter hits {{}}\n{chain}\n}}");
        run(&host.namespace, "nft -f -", &text)?;
        Ok(Self { host, table })
    }

    /// Drops and counts what matches.
    pub fn dropping(host: &'a Host, hook: &str, what: &str) -> Result<Self> {
        Self::add(host, hook, &format!("{what} counter name hits drop"))
    }

    pub fn hits(&self) -> Result<u64> {
        let line = format!("nft list counter {} hits", self.table);
        let listing = run(&self.host.namespace, &line, "")?;
        number_after(&listing, "packets ")
    }

    pub fn await_hits(&self, least: u64) -> Result<()> {
        let what = format!("a rule has matched {least} packets");
        wait_until(&what, || Ok(self.hits()? >= least))
    }

    pub fn lift(self) -> Result<()> {
        let line = format!("nft delete table {}", self.table);
        run(&self.host.namespace, &line, "").map(drop)
    }
}

pub const TCP: &str = "meta l4proto tcp";

/// Runs `ip` commands, one a line.
pub fn ip(host: &Host, lines: &str) -> Result<()> {
    run(&host.namespace, "ip -batch -", &format!("{lines}\n")).map(drop)
}

pub fn number_after(text: &str, label: &str) -> Result<u64> {
    let (_, rest) = text
        .split_once(label)
        .with_context(|| format!("there is no {label:?} in: {text}"))?;
    Ok(rest.split_whitespace().next().unwrap_or("").parse()?)
}
