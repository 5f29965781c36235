//! A case in words, for whoever has to find out why it failed.

use std::fmt::{self, Display, Formatter};

use longhaul::lab::host::Family;
use longhaul::lab::link::Queue;

use super::case::{Case, Close, Firewall, Handshake, Outage, Peer, Reader, Settings, Side};

impl Display for Case {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let family = match self.family {
            Family::V4 => "IPv4",
            Family::V6 => "IPv6",
        };
        let translation = match (self.translated, self.opener) {
            (false, _) => "without NAT",
            (true, Side::Lan) => "through NAT",
            (true, Side::Wan) => "through DNAT",
        };
        let invalid = match self.firewall {
            Firewall::Passes => "passes",
            Firewall::Drops => "drops",
            Firewall::Rejects => "rejects",
        };
        let (opener, path) = (self.opener, &self.path);
        writeln!(f, "  The {opener} host opens over {family} {translation}.")?;
        writeln!(f, "  The firewall {invalid} invalid segments.")?;
        let queue = match path.queue {
            Queue::DropTail => "drop-tail",
            _ => "marking",
        };
        let (rate, rtt, loss) = (path.rate, path.rtt.total_millis(), path.outbound_loss);
        writeln!(
            f,
            "  The path has {rate}, {rtt} ms, {loss} loss and a {queue} queue."
        )?;
        if let Some(segment) = self.lost_in_handshake {
            writeln!(f, "  The first {segment} is lost.")?;
        }
        for outage in &self.outages {
            writeln!(f, "  {outage}.")?;
        }
        writeln!(f, "  The LAN host {}.", self.lan)?;
        writeln!(f, "  The WAN host {}.", self.wan)?;
        let closer = self.closer;
        match self.close {
            Close::Both => writeln!(f, "  Each host half-closes when it has written."),
            Close::Half => writeln!(
                f,
                "  The {closer} host half-closes before the other writes."
            ),
            Close::Full => writeln!(f, "  The {closer} host closes, and soon forgets."),
            Close::Abort => writeln!(f, "  The {closer} host aborts when all is acknowledged."),
        }?;
        write!(f, "  The gateway runs {}.", self.gateway)
    }
}

impl Display for Outage {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let (after, link, length) = (self.after, self.link, self.length);
        write!(f, "After {after:.2?} the {link} is out for {length:.2?}")?;
        self.only_towards
            .map_or(Ok(()), |host| write!(f, ", towards the {host} host only"))
    }
}

impl Display for Peer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "sends {} bytes", self.sends)?;
        if self.writes > 1 {
            write!(f, " in {} writes {:.2?} apart", self.writes, self.write_gap)?;
        }
        match self.reader {
            Reader::Prompt => Ok(()),
            Reader::Pausing { left, pause } => {
                write!(
                    f,
                    ", stops reading for {pause:.2?} with {left} bytes to come"
                )
            }
            Reader::Slow(time) => write!(f, ", takes {time:.2?} to read"),
        }?;
        if let Some(bytes) = self.receive_buffer {
            write!(f, ", has a receive buffer of {bytes} bytes")?;
        }
        let traits = [
            (self.keepalive, "sends keepalives"),
            (!self.sack, "lacks SACK"),
            (!self.timestamps, "lacks timestamps"),
            (!self.scaling, "lacks scaling"),
            (!self.ecn, "lacks ECN"),
        ];
        list(f, &traits)
    }
}

impl Display for Settings {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{} with workers = {}", self.algorithm, self.workers)?;
        if self.shared_bottleneck {
            write!(f, " on a shared bottleneck")?;
        }
        list(
            f,
            &[
                (self.adds_sack, "adds SACK"),
                (self.adds_ecn, "adds ECN"),
                (self.manages_downloads, "manages downloads"),
            ],
        )
    }
}

impl Display for Side {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Lan => "LAN",
            Self::Wan => "WAN",
        })
    }
}

impl Display for Handshake {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Syn => "SYN",
            Self::SynAck => "SYN-ACK",
            Self::Ack => "ACK",
        })
    }
}

fn list(f: &mut Formatter<'_>, traits: &[(bool, &str)]) -> fmt::Result {
    let mut held = traits.iter().filter(|(holds, _)| *holds);
    held.try_for_each(|(_, words)| write!(f, ", {words}"))
}
