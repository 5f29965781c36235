//! The right to build networks, for a user who is not root.

use std::{fs, io};

use anyhow::{Result, anyhow};
use caps::{CapSet, Capability};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use super::namespace::Namespace;

/// Makes sure that this process and its children may create and configure network namespaces.
///
/// Call it before any thread is started: only a process with one thread may enter a user namespace.
pub fn acquire() -> Result<()> {
    let entered = (!is_held()).then(become_root_of_user_namespace);
    let proof = entered.unwrap_or(Ok(())).and_then(|()| Namespace::new());
    proof.map(drop).map_err(|cause| {
        anyhow!(
            "cannot create network namespaces ({cause}): run this as root (in a container: \
             --privileged), or allow unprivileged user namespaces (sysctl \
             user.max_user_namespaces above 0; on Ubuntu, \
             kernel.apparmor_restrict_unprivileged_userns=0)"
        )
    })
}

/// Whether this process has the capabilities already.
pub fn is_held() -> bool {
    let has = |it| caps::has_cap(None, CapSet::Effective, it).unwrap_or(false);
    has(Capability::CAP_NET_ADMIN) && has(Capability::CAP_SYS_ADMIN)
}

/// As root there, because any other user would lose the capabilities on starting the gateway.
fn become_root_of_user_namespace() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}
