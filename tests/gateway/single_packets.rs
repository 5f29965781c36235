//! Without offloads, packets come singly. They arrive whole in either way of reading them.

use anyhow::Result;
use longhaul::lab::host::Family;
use longhaul::lab::testbed::Role;
use longhaul::lab::wait_until;
use longhaul::units::Size;

use crate::reload::expect_logged;
use crate::startup::refuse_call;
use crate::support::{Site, cabled, exchange};

#[test]
fn they_are_read_in_batches_or_one_by_one_as_the_setting_says() -> Result<()> {
    for batch_reads in [true, false] {
        let check = |site: &Site| {
            assert_eq!(has_aio_context(site)?, batch_reads);
            Ok(())
        };
        expect_whole(&batch_reads.to_string(), || Ok(()), check)?;
    }
    Ok(())
}

#[test]
fn they_are_read_one_by_one_where_aio_is_forbidden() -> Result<()> {
    let forbid = || refuse_call(libc::SYS_io_submit, Vec::new(), libc::EPERM);
    for batch_reads in ["true", "auto"] {
        expect_whole(batch_reads, forbid, |it| {
            expect_logged(it, &["refused AIO"])
        })?;
    }
    Ok(())
}

#[test]
fn they_are_read_in_the_way_that_is_faster_on_this_machine() -> Result<()> {
    let check = |site: &Site| {
        expect_logged(site, &["which is faster here"])?;
        // Each worker logs both times, such as `single=584ns batched=1.2µs`.
        let log = site.longhaul.process.log();
        let choices = log.lines().filter(|it| it.contains("which is faster here"));
        let mut any_batches = false;
        for line in choices {
            let time = |key: &str| {
                let text = line.split(key).nth(1).and_then(|it| it.split(' ').next());
                humantime::parse_duration(&text.unwrap_or_default().replace('µ', "u"))
            };
            let batches = time("batched=")? < time("single=")?;
            assert_eq!(line.contains("in batches"), batches, "{line}");
            any_batches |= batches;
        }
        // A worker that has chosen single reads gives its context back, which takes a moment.
        wait_until("the choice is in force", || {
            Ok(has_aio_context(site)? == any_batches)
        })
    };
    expect_whole("auto", || Ok(()), check)
}

fn has_aio_context(site: &Site) -> Result<bool> {
    let maps = format!("/proc/{}/maps", site.longhaul.process.id());
    Ok(std::fs::read_to_string(maps)?.contains("[aio]"))
}

/// The packets are joined for a flow, and forwarded as they came for any other connection.
/// `filter` confines the thread that starts the gateway, and `check` looks at it afterwards.
fn expect_whole(
    batch_reads: &str,
    filter: fn() -> Result<()>,
    check: impl Fn(&Site) -> Result<()>,
) -> Result<()> {
    for more in ["", "workers = 2", "port.offload = false"] {
        let bed = cabled(Role::Router)?;
        bed.turn_offloads_off()?;
        let older = bed.client.connect_to(&bed.server, Family::V6)?;
        let site = bed.gateway.namespace.clone().run(|| {
            filter()?;
            Site::configured(bed, &format!("port.batch_reads = '{batch_reads}'\n{more}"))
        })?;
        exchange(&older, Size::from_mib(8))?;
        for family in Family::BOTH {
            site.splices(&site.client, &site.server, family, Size::from_mib(8))?;
        }
        for host in [&site.client, &site.server] {
            assert_eq!(host.counter("TcpInCsumErrors")?, 0);
        }
        check(&site)?;
    }
    Ok(())
}
