//! The hosts, the router and the path of one case, and the faults that they suffer.

use std::net::SocketAddr;
use std::path::{self, PathBuf};
use std::thread::{self, sleep};
use std::{fs, io};

use anyhow::{Context, Result, ensure};

use super::application::{Conversation, Outcome};
use super::case::{Case, Close, Firewall, Handshake, Outage, Side};
use crate::emulator::EmulatorExt;
use crate::process::{capture, run};
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Family, Host};
use longhaul::lab::path::Path;
use longhaul::lab::process::Process;
use longhaul::lab::testbed::{LAN, NIC, Role, Testbed, WAN, Wan};
use longhaul::units::Fraction;

/// The router's port that DNAT leads to the LAN host.
const FORWARDED_PORT: u16 = 8080;
/// In seconds: how long a host remembers a closed socket whose FIN is acknowledged.
const SHORT_FIN_TIMEOUT: &str = "1";
/// It takes a stream of a few windows whole, so that its writer can close long before it is read.
const SEND_BUFFER: &str = "4096 524288 4194304";
/// Ahead of conntrack's -200, which must not see a packet that the link has lost.
const BEFORE_CONNTRACK: &str = "type filter hook prerouting priority -300;";

pub struct Network<'a> {
    case: &'a Case,
    bed: Testbed,
    wan: Wan,
    gateway: Option<Gateway>,
    captures: Vec<(Process, PathBuf)>,
}

impl<'a> Network<'a> {
    /// Each attempt at a case loses other packets at random.
    pub fn build(case: &'a Case, attempt: u64) -> Result<Self> {
        let (bed, wan) = Testbed::emulated(Role::Router, &case.path, case.seed ^ attempt << 32)?;
        let network = Self {
            case,
            bed,
            wan,
            gateway: None,
            captures: Vec::new(),
        };
        network.configure(Side::Lan)?;
        network.configure(Side::Wan)?;
        network.spoil_handshake()?;
        Ok(network)
    }

    pub fn start_gateway(&mut self, binary: &path::Path) -> Result<()> {
        let settings = &self.case.gateway;
        let mut tables = format!(
            "workers = {}\n[default]\nalgorithm = {:?}\n",
            settings.workers, settings.algorithm
        );
        for (key, added) in [
            ("sack", settings.adds_sack),
            ("ecn", settings.adds_ecn),
            ("shared_bottleneck", settings.shared_bottleneck),
            ("manage_downloads", settings.manages_downloads),
        ] {
            if added {
                tables += &format!("{key} = true\n");
            }
        }
        self.gateway = Some(self.bed.start_gateway(binary, &tables)?);
        Ok(())
    }

    /// Opens the connection, and lets the applications and the outages take their course.
    pub fn play(&self) -> Result<Outcome> {
        let (near, far) = (self.case.opener, self.case.opener.other());
        let (opener, acceptor) = (self.host(near), self.host(far));
        let listener = acceptor.listen(self.case.family)?;
        let address = self.install_firewall(listener.local_addr()?)?;
        let conversation = Conversation::begin(self.case);
        thread::scope(|outer| {
            let outages = thread::scope(|scope| {
                scope.spawn(|| {
                    let accepted = conversation.persist(|| Ok(listener.accept()?.0));
                    conversation.take_part(far, &acceptor, accepted);
                });
                let socket = opener.connect(address);
                let outages = outer.spawn(|| self.suffer_outages());
                conversation.take_part(near, &opener, socket);
                outages
            });
            let outcome = conversation.outcome();
            outages.join().expect("an outage has panicked")?;
            self.wan.emulator.report()?;
            outcome
        })
    }

    /// The gateway still runs, and no flow has met a bug.
    pub fn ensure_sound(&mut self) -> Result<()> {
        let gateway = self.gateway.as_mut().context("there is no gateway")?;
        gateway.process.ensure_running()?;
        let faults = gateway.metrics()?;
        let faults = faults.sum("longhaul_flows_ended_total", &[("reason", "fault")]);
        ensure!(faults == Some(0.0), "a fault: {}", gateway.process.log());
        Ok(())
    }

    pub fn ensure_spliced(&mut self) -> Result<()> {
        let gateway = self.gateway.as_mut().context("there is no gateway")?;
        gateway.process.ensure_running()?;
        let spliced = gateway.metrics()?.flows();
        ensure!(spliced == 1, "{spliced} were spliced: {}", self.describe());
        Ok(())
    }

    /// What the firewall and the gateway have counted and logged.
    pub fn describe(&self) -> String {
        let counter = nft(&self.bed.gateway, "list counter inet router invalid");
        let counter = counter.unwrap_or_default();
        let invalid = counter.lines().filter(|line| line.contains("packets"));
        let mut lines: Vec<_> = invalid.map(|n| format!("invalid: {}", n.trim())).collect();
        if let Some(gateway) = &self.gateway {
            let metrics = gateway.get("/metrics").unwrap_or_default();
            let telling = metrics.lines().filter(|line| {
                let counts = ["longhaul_flows_", "longhaul_delivered", "longhaul_buffer"];
                counts.iter().any(|name| line.starts_with(name)) && !line.ends_with(" 0")
            });
            lines.extend(telling.map(str::to_owned));
            let log = gateway.process.log();
            let complaints = log.lines().filter(|line| !line.contains(" INFO "));
            lines.extend(complaints.map(str::to_owned));
        }
        format!("    {}", lines.join("\n    "))
    }

    /// Records each host's interface in `SEED-LABEL-SIDE.pcap`. That includes what an outage of the
    /// LAN then drops.
    pub fn capture(&mut self, directory: &path::Path, label: &str) -> Result<()> {
        for side in [Side::Lan, Side::Wan] {
            let file = directory.join(format!("{}-{label}-{side}.pcap", self.case.seed));
            self.captures
                .push((capture(&self.host(side), &file)?, file));
        }
        Ok(())
    }

    pub fn discard_captures(self) -> io::Result<()> {
        let mut files = self.captures.into_iter().map(|(_, file)| file);
        files.try_for_each(fs::remove_file)
    }

    fn configure(&self, side: Side) -> Result<()> {
        let (host, peer) = (self.host(side), self.case.peer(side));
        let set = |name, value: &str| host.namespace.set(&format!("ipv4/tcp_{name}"), value);
        for (option, on) in [
            ("sack", peer.sack),
            ("timestamps", peer.timestamps),
            ("window_scaling", peer.scaling),
            ("ecn", peer.ecn),
        ] {
            set(option, if on { "1" } else { "0" })?;
        }
        set("wmem", SEND_BUFFER)?;
        if let Some(bytes) = peer.receive_buffer {
            set("rmem", &format!("4096 {bytes} {bytes}"))?;
        }
        if self.case.close == Close::Full && self.case.closer == side {
            set("fin_timeout", SHORT_FIN_TIMEOUT)?;
        }
        Ok(())
    }

    /// The segment is lost at the host that it was for, so the gateway has seen it.
    fn spoil_handshake(&self) -> Result<()> {
        let (flags, receiver) = match self.case.lost_in_handshake {
            None => return Ok(()),
            Some(Handshake::Syn) => ("syn", self.case.opener.other()),
            Some(Handshake::SynAck) => ("syn | ack", self.case.opener),
            Some(Handshake::Ack) => ("ack", self.case.opener.other()),
        };
        let rule = format!("tcp flags & (syn | ack) == {flags} numgen inc mod 1000000 0 drop");
        let table = format!("table inet handshake {{ chain c {{ {BEFORE_CONNTRACK} {rule}; }}; }}");
        nft(&self.host(receiver), &table).map(drop)
    }

    /// Returns the address at which the opener reaches `listener`.
    fn install_firewall(&self, listener: SocketAddr) -> Result<SocketAddr> {
        let case = self.case;
        let refuse = match case.firewall {
            Firewall::Passes => "accept",
            Firewall::Drops => "drop",
            Firewall::Rejects => "reject with tcp reset",
        };
        let filter = format!(
            "iifname != lo meta l4proto tcp ct state invalid counter name invalid {refuse}
             iifname != lo tcp flags & syn == 0 ct state new {refuse}"
        );
        let version = match case.family {
            Family::V4 => "ip",
            Family::V6 => "ip6",
        };
        let (mut address, mut dnat, mut snat) = (listener, String::new(), String::new());
        if case.translated {
            snat = format!("oifname {WAN} meta l4proto tcp masquerade");
        }
        if case.translated && case.opener == Side::Wan {
            dnat = format!("tcp dport {FORWARDED_PORT} dnat {version} to {listener}");
            address = SocketAddr::new(self.bed.gateway.address(case.family), FORWARDED_PORT);
        }
        let rules = format!(
            "table inet router {{
                counter invalid {{}}
                chain passing {{ type filter hook forward priority 0;\n{filter}\n}}
                chain local {{ type filter hook input priority 0;\n{filter}\n}}
                chain inward {{ type nat hook prerouting priority -100;\n{dnat}\n}}
                chain outward {{ type nat hook postrouting priority 100;\n{snat}\n}}
            }}"
        );
        nft(&self.bed.gateway, &rules)?;
        Ok(address)
    }

    fn suffer_outages(&self) -> Result<()> {
        self.case.outages.iter().try_for_each(|outage| {
            sleep(outage.after);
            match outage.link {
                Side::Lan => self.cut_lan(outage),
                Side::Wan => {
                    self.cut_wan(outage);
                    Ok(())
                }
            }
        })
    }

    /// Packets are dropped where they arrive, since a sender would notice a drop in its own kernel.
    fn cut_lan(&self, outage: &Outage) -> Result<()> {
        let ends = [
            (Side::Lan, &self.bed.client, NIC),
            (Side::Wan, &self.bed.gateway, LAN),
        ];
        let cut = ends.iter().filter(|(towards, ..)| outage.cuts(*towards));
        for (_, host, device) in cut.clone() {
            let chain = format!("{BEFORE_CONNTRACK} iifname {device} meta l4proto tcp drop;");
            nft(
                host,
                &format!("table inet outage {{ chain c {{ {chain} }}; }}"),
            )?;
        }
        sleep(outage.length);
        for (_, host, _) in cut {
            nft(host, "delete table inet outage")?;
        }
        Ok(())
    }

    fn cut_wan(&self, outage: &Outage) {
        let path = &self.case.path;
        let loss = |towards, usual| match outage.cuts(towards) {
            true => Fraction::new(1.0),
            false => usual,
        };
        self.wan.emulator.change(&Path {
            outbound_loss: loss(Side::Wan, path.outbound_loss),
            inbound_loss: loss(Side::Lan, path.inbound_loss),
            ..path.clone()
        });
        sleep(outage.length);
        self.wan.emulator.change(path);
    }

    fn host(&self, side: Side) -> Host {
        match side {
            Side::Lan => self.bed.client.using("cubic"),
            Side::Wan => self.bed.server.using("cubic"),
        }
    }
}

impl Outage {
    fn cuts(&self, towards: Side) -> bool {
        self.only_towards.is_none_or(|only| only == towards)
    }
}

fn nft(host: &Host, script: &str) -> Result<String> {
    run(&host.namespace, "nft -f -", &format!("{script}\n"))
}
