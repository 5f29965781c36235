//! `link_per_prefix`, and how its links are shown.

use std::net::{IpAddr, SocketAddr};

use anyhow::Result;
use longhaul::daemon::links::Link;
use longhaul::daemon::ranking::Listing;
use longhaul::lab::host::Connection;
use longhaul::lab::testbed::{NIC, Role};
use longhaul::lab::wait_until;
use longhaul::units::Size;

use crate::applications::compare::expect_bypassed;
use crate::applications::sockets::converse;
use crate::busy::SOME;
use crate::reload::reload;
use crate::support::{BINARY, Site, cabled, run};

const PER_PREFIX: &str = "[default]\nlink_per_prefix = { ipv4 = 31, ipv6 = 56 }\n";

#[test]
fn each_prefix_gets_a_link_that_can_be_listed_and_has_no_series() -> Result<()> {
    let site = Site::configured(cabled(Role::Router)?, &format!("workers = 2\n{PER_PREFIX}"))?;
    let series = || anyhow::Ok(site.longhaul.get("/metrics")?.lines().count());
    let first = connect(&site, 100)?;
    // A histogram appears with its first sample, which one short download need not give.
    wait_until("the destination has all its series", || {
        converse(&first, SOME)?;
        Ok(site
            .metric("longhaul_download_rtt_seconds_count", &[])
            .is_ok())
    })?;
    let before = series()?;
    let others = [101, 102, 104].map(|host| connect(&site, host).unwrap());
    converse(&others[1], Size::from_mib(2))?;

    let all = list(&site, "")?;
    let rows = Vec::from_iter(
        all.items
            .iter()
            .map(|it| (it.prefix.as_deref().unwrap(), it.flows)),
    );
    assert_eq!(
        rows,
        [
            ("198.51.100.102/31", 1),
            ("198.51.100.100/31", 2),
            ("198.51.100.104/31", 1)
        ]
    );
    assert!(all.items[0].delivered_bytes > 2_000_000 && all.items[0].rtt_seconds > 0.0);
    let one = list(&site, "?host=198.51.100.101&destination=DEFAULT")?;
    assert_eq!((one.total, one.matched, one.items[0].flows), (3, 1, 2));

    let table = run(
        &site.gateway.namespace,
        &format!("{BINARY} links --sort flows -n 1"),
        "",
    )?;
    assert!(table.contains("198.51.100.100/31"), "{table}");
    assert!(table.ends_with("3 known, 3 matching, 1 shown\n"), "{table}");
    assert_eq!(series()?, before);
    assert_eq!(
        site.metric("longhaul_prefix_links", &[("state", "in_use")])?,
        3
    );
    assert_eq!(
        site.metric("longhaul_prefix_link_rtt_seconds_count", &[])?,
        2
    );
    run(
        &site.gateway.namespace,
        "promtool check metrics",
        &site.longhaul.get("/metrics")?,
    )
    .map(drop)
}

#[test]
fn at_the_limit_an_unused_link_makes_way_and_one_in_use_does_not() -> Result<()> {
    let tables = format!("{PER_PREFIX}[limits]\nmax_links = 1");
    let site = Site::configured(cabled(Role::Router)?, &tables)?;
    let first = connect(&site, 100)?;
    converse(&first, SOME)?;
    converse(&connect(&site, 102)?, SOME)?;
    expect_bypassed(&site, "max_links")?;

    drop(first);
    wait_until("the link is unused", || {
        Ok(list(&site, "")?.items[0].flows == 0)
    })?;
    converse(&connect(&site, 104)?, SOME)?;
    let links = list(&site, "")?.items;
    assert_eq!(
        Vec::from_iter(links.into_iter().flat_map(|it| it.prefix)),
        ["198.51.100.104/31"]
    );
    Ok(())
}

#[test]
fn a_reload_keeps_the_links_unless_their_prefixes_change() -> Result<()> {
    let mut site = Site::configured(cabled(Role::Router)?, PER_PREFIX)?;
    let ends = connect(&site, 100)?;
    converse(&ends, SOME)?;
    reload(
        &mut site,
        &format!("{PER_PREFIX}max_rate = '50Mbit'"),
        "applied",
    )?;
    assert!(list(&site, "")?.items[0].delivered_bytes > SOME.bytes() / 2);
    reload(
        &mut site,
        "[default]\nlink_per_prefix = { ipv4 = 24 }",
        "applied",
    )?;
    converse(&ends, SOME)?;
    let links = list(&site, "")?.items;
    assert_eq!(
        Vec::from_iter(links.into_iter().flat_map(|it| it.prefix)),
        ["198.51.100.0/24"]
    );
    Ok(())
}

/// To a new address of the server's.
fn connect(site: &Site, host: u8) -> Result<Connection> {
    let (server, address) = (&site.server.namespace, IpAddr::from([198, 51, 100, host]));
    run(
        server,
        &format!("ip address add {address}/24 dev {NIC}"),
        "",
    )?;
    let listener = server.run(|| std::net::TcpListener::bind(SocketAddr::new(address, 0)))?;
    let opener = site.client.connect(listener.local_addr()?)?;
    let acceptor = listener.accept()?.0;
    Ok(Connection { opener, acceptor })
}

fn list(site: &Site, query: &str) -> Result<Listing<Link>> {
    Ok(serde_json::from_str(
        &site.longhaul.get(&format!("/links{query}"))?,
    )?)
}
