//! An `inet` table with one rule for what this machine itself sends. It stays until it is removed.

use netlink_bindings::nftables::{self, Chained, Nfgenmsg};
use netlink_bindings::traits::NetlinkRequest;

use super::{NFT_TABLE_F_DORMANT, NFT_TABLE_F_OWNER, Rule, append_rule};

const CHAIN: &str = "output";

pub struct OutputTable {
    pub name: String,
    /// It runs after conntrack.
    pub rule: Rule,
}

impl OutputTable {
    pub fn encode(&self, batch: &mut Chained<'static>) {
        self.encode_with(batch, 0);
    }

    /// The kernel checks it all, but shows it no packet, and removes it when the socket closes.
    pub fn encode_rehearsal(&self, batch: &mut Chained<'static>) {
        self.encode_with(batch, NFT_TABLE_F_OWNER | NFT_TABLE_F_DORMANT);
    }

    fn encode_with(&self, batch: &mut Chained<'static>, flags: u32) {
        let mut table = batch
            .request()
            .set_create()
            .set_excl()
            .op_newtable_do(&header());
        table
            .encode()
            .push_name_bytes(self.name.as_bytes())
            .push_flags(flags);
        let mut chain = batch.request().set_create().op_newchain_do(&header());
        chain
            .encode()
            .push_table_bytes(self.name.as_bytes())
            .push_name_bytes(CHAIN.as_bytes())
            .push_type(c"filter")
            .nested_hook()
            .push_num(libc::NF_INET_LOCAL_OUT as u32)
            .push_priority(libc::NF_IP_PRI_FILTER);
        append_rule(batch, &header(), (&self.name, CHAIN), &self.rule);
    }

    pub fn encode_removal(&self, batch: &mut Chained<'static>) {
        let mut request = batch.request().op_deltable_do(&header());
        request.encode().push_name_bytes(self.name.as_bytes());
    }

    /// A request that succeeds if the table exists.
    pub fn lookup(&self) -> impl NetlinkRequest {
        let mut request = nftables::Request::new().op_gettable_do(&header());
        request.encode().push_name_bytes(self.name.as_bytes());
        request
    }
}

fn header() -> Nfgenmsg {
    Nfgenmsg {
        nfgen_family: libc::NFPROTO_INET as u8,
        ..Nfgenmsg::new()
    }
}
