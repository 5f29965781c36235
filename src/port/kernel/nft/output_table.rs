//! An `inet` table with one rule for what this machine itself sends. It stays until it is removed.

use libc::NFPROTO_INET;
use netlink_bindings::nftables;
use netlink_bindings::traits::NetlinkRequest;

use super::{Batch, NFT_TABLE_F_DORMANT, NFT_TABLE_F_OWNER, Rule, add_chain, add_table, header};

pub struct OutputTable {
    pub name: String,
    /// It runs after conntrack.
    pub rule: Rule,
}

impl OutputTable {
    pub fn encode(&self, batch: &mut Batch) {
        self.encode_with(batch, 0);
    }

    /// The kernel checks it all, but shows it no packet, and removes it when the socket closes.
    pub fn encode_rehearsal(&self, batch: &mut Batch) {
        self.encode_with(batch, NFT_TABLE_F_OWNER | NFT_TABLE_F_DORMANT);
    }

    fn encode_with(&self, batch: &mut Batch, flags: u32) {
        add_table(batch, NFPROTO_INET, &self.name, flags);
        let hook = Some((libc::NF_INET_LOCAL_OUT, libc::NF_IP_PRI_FILTER, None));
        let rules = std::slice::from_ref(&self.rule);
        add_chain(batch, NFPROTO_INET, (&self.name, "output"), hook, rules);
    }

    pub fn encode_removal(&self, batch: &mut Batch) {
        let mut request = batch.request().op_deltable_do(&header(NFPROTO_INET));
        request.encode().push_name_bytes(self.name.as_bytes());
    }

    /// A request that succeeds if the table exists.
    pub fn lookup(&self) -> impl NetlinkRequest {
        let mut request = nftables::Request::new().op_gettable_do(&header(NFPROTO_INET));
        request.encode().push_name_bytes(self.name.as_bytes());
        request
    }
}
