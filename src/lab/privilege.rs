//! The right to build networks, for a user who is not root.

use std::{fs, io};

use anyhow::{Result, anyhow};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getegid, geteuid};

use super::namespace::Namespace;

const CAP_NET_ADMIN: u32 = 12;
const CAP_SYS_ADMIN: u32 = 21;

/// Makes sure that this process and its children may create and configure network namespaces.
///
/// Call it before any thread is started: only a process with one thread may enter a user namespace.
pub fn acquire() -> Result<()> {
    let entered = if is_held() {
        Ok(())
    } else {
        become_root_of_user_namespace()
    };
    let proof = entered.and_then(|()| Namespace::new());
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
    let needed = 1 << CAP_NET_ADMIN | 1 << CAP_SYS_ADMIN;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    effective
        .and_then(|hex| u64::from_str_radix(hex.trim(), 16).ok())
        .is_some_and(|held| held & needed == needed)
}

/// As root there, because any other user would lose the capabilities on starting the gateway.
fn become_root_of_user_namespace() -> io::Result<()> {
    let (user, group) = (geteuid(), getegid());
    unshare(CloneFlags::CLONE_NEWUSER)?;
    fs::write("/proc/self/setgroups", "deny")?;
    fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
    fs::write("/proc/self/gid_map", format!("0 {group} 1"))
}
