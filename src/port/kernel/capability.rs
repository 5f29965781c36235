//! The capability that the gateway needs, the one that it needs beside an IFB device, and that of `observe`.

use caps::CapSet;
use caps::Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW};

/// Makes `CAP_NET_ADMIN`, `CAP_BPF` and `CAP_NET_RAW` effective if they are permitted, for this thread and those
/// that it starts.
///
/// A file can thus be given the capability as permitted only (`setcap cap_net_admin=p`). The kernel
/// refuses to run a file that has it as effective wherever it is withheld, even for `--help`.
pub fn take_up() {
    // A command that needs the capability and lacks it says so itself.
    for capability in [CAP_NET_ADMIN, CAP_BPF, CAP_NET_RAW] {
        let _ = caps::raise(None, CapSet::Effective, capability);
    }
}
