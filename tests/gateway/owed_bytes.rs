//! A connection whose bytes the gateway has acknowledged and cannot deliver.

use std::io::{Read, Write};

use anyhow::{Result, ensure};
use longhaul::lab::host::{Connection, Family};
use longhaul::lab::wait_until;
use longhaul::units::Size;

use crate::support::{Site, exchange, run};

pub struct OwedBytes {
    pub ends: Connection,
    bytes: Vec<u8>,
}

impl OwedBytes {
    /// The server ignores all of the connection but resets, until [`unblock`](Self::unblock).
    pub fn incur(site: &Site) -> Result<Self> {
        let ends = site.connect(Family::V4)?;
        let port = ends.acceptor.local_addr()?.port();
        let hook = "type filter hook input priority 0";
        let rule = format!("tcp dport {port} tcp flags & rst == 0 drop");
        let table = format!("table inet deaf {{ chain input {{ {hook}; {rule}; }}; }}");
        run(&site.server.namespace, "nft -f -", &table)?;
        let mut bytes = vec![0; 5000];
        fastrand::Rng::with_seed(1).fill(&mut bytes);
        (&ends.opener).write_all(&bytes)?;
        wait_until("the client's bytes are acknowledged", || {
            let socket = run(&site.client.namespace, &format!("ss -Htn dport {port}"), "")?;
            Ok(socket.split_whitespace().nth(2) == Some("0"))
        })?;
        Ok(Self { ends, bytes })
    }

    /// Where `file` has the first of them.
    pub fn position_in(&self, file: &[u8]) -> Option<usize> {
        let start = &self.bytes[..32];
        file.windows(start.len()).position(|it| it == start)
    }

    pub fn is_in(&self, file: &[u8]) -> bool {
        self.position_in(file).is_some()
    }

    pub fn unblock(&self, site: &Site) -> Result<()> {
        run(&site.server.namespace, "nft delete table inet deaf", "").map(drop)
    }

    /// The owed bytes arrive, and the connection goes on to a clean end.
    pub fn expect_paid(&self) -> Result<()> {
        let mut arrived = vec![0; self.bytes.len()];
        (&self.ends.acceptor).read_exact(&mut arrived)?;
        ensure!(arrived == self.bytes, "the owed bytes were changed");
        exchange(&self.ends, Size::from_mib(1))
    }
}
