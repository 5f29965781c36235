//! The flows that wait for a silent host, by its address. Any segment from there shows that the path
//! is back, so they need not wait for their own timers.

use std::collections::BTreeSet;

use smoltcp::wire::IpAddress;

use super::Id;

#[derive(Debug, Default)]
pub struct Outages(BTreeSet<(IpAddress, Id)>);

impl Outages {
    pub fn set(&mut self, host: IpAddress, flow: Id, waits: bool) {
        if waits {
            self.0.insert((host, flow));
        } else {
            self.0.remove(&(host, flow));
        }
    }

    /// Takes one of the flows that wait for `host` off the list.
    pub fn take(&mut self, host: IpAddress) -> Option<Id> {
        let waiting = (host, Id(0))..=(host, Id(usize::MAX));
        let entry = *self.0.range(waiting).next()?;
        self.0.remove(&entry);
        Some(entry.1)
    }
}
