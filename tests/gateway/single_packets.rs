//! Without offloads, packets come singly. They arrive whole in either way of reading them.

use anyhow::Result;
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::units::Size;
use seccompiler::sock_filter;

use crate::reload::expect_logged;
use crate::startup::refuse_call;
use crate::support::{Site, cabled, exchange};

#[test]
fn they_are_read_in_batches_where_system_calls_are_slow() -> Result<()> {
    expect_whole(slow_down_system_calls, "reading packets in batches")
}

#[test]
fn they_are_read_one_by_one_where_aio_is_forbidden() -> Result<()> {
    let forbid = || refuse_call(libc::SYS_io_submit, Vec::new(), libc::EPERM);
    expect_whole(forbid, "refused AIO")
}

#[test]
fn they_are_read_in_the_way_that_is_faster_on_this_machine() -> Result<()> {
    expect_whole(|| Ok(()), "which is faster here")
}

/// The packets are joined for a flow, and forwarded as they came for any other connection.
/// `filter` confines the thread that starts the gateway, which should then say what is `logged`.
fn expect_whole(filter: fn() -> Result<()>, logged: &str) -> Result<()> {
    for tables in ["", "workers = 2", "[port]\noffload = false"] {
        let bed = cabled(Role::Router)?;
        bed.turn_offloads_off()?;
        let older = bed.client.connect_to(&bed.server, Family::V6)?;
        let site = bed.gateway.namespace.clone().run(|| {
            filter()?;
            Site::configured(bed, tables)
        })?;
        exchange(&older, Size::from_mib(8))?;
        for family in Family::BOTH {
            site.splices(&site.client, &site.server, family, Size::from_mib(8))?;
        }
        for host in [&site.client, &site.server] {
            assert_eq!(host.counter("TcpInCsumErrors")?, 0);
        }
        expect_logged(&site, &[logged])?;
    }
    Ok(())
}

/// Makes each take microseconds, with a seccomp filter of nearly the greatest length.
fn slow_down_system_calls() -> Result<()> {
    let instruction = |code: u32, k| sock_filter {
        code: code as u16,
        jt: 0,
        jf: 0,
        k,
    };
    let mut filter = vec![instruction(libc::BPF_ALU | libc::BPF_MUL, 3); 4000];
    filter.push(instruction(libc::BPF_RET, libc::SECCOMP_RET_ALLOW));
    Ok(seccompiler::apply_filter(&filter)?)
}
