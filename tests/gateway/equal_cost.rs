//! Two gateways side by side, between routers that spread flows over both.
//!
//! The routes are on routers and not on the end hosts, because Linux hashes a packet that it
//! forwards in another way than one of its own. A veth hands on the sending socket's hash, which
//! stands in for that of a network card.

use anyhow::{Context, Result};

use crate::redundancy::twins;
use crate::support::{exchange, run};
use crate::twins::Twins;
use longhaul::lab::gateway::Gateway;
use longhaul::lab::host::{Family, Host, Place, Subnet};
use longhaul::units::Size;

const RECIPE: &str = include_str!("../../deploy/sysctl/60-equal-cost.conf");
const SEED: &str = "ipv4/fib_multipath_hash_seed";
/// So many that chance neither leaves a gateway without a flow nor hashes all symmetrically.
const FLOWS: u64 = 96;
const SIZE: Size = Size::from_bytes(50_000);

#[test]
fn the_recipe_has_every_flow_spliced() -> Result<()> {
    for family in Family::BOTH {
        let spliced = spread(family, RECIPE)?.map(|gateway| Ok(gateway.metrics()?.flows()));
        let spliced = spliced.into_iter().collect::<Result<Vec<_>>>()?;
        assert!(!spliced.contains(&0), "{family:?}: {spliced:?}");
        assert_eq!(spliced.iter().sum::<u64>(), FLOWS, "{family:?}");
    }
    Ok(())
}

#[test]
fn flows_work_when_their_directions_hash_apart() -> Result<()> {
    let by_card = "net.ipv4.fib_multipath_hash_policy = 1\nnet.ipv6.fib_multipath_hash_policy = 1";
    for family in Family::BOTH {
        let mut spliced = 0;
        for gateway in spread(family, &format!("{RECIPE}{by_card}"))? {
            let metrics = gateway.metrics()?;
            let passed = metrics.sum("longhaul_unspliced_bytes_total", &[]);
            assert!(passed >= Some(SIZE.bytes() as f64), "{metrics}");
            assert!(metrics.flows() > 0, "{metrics}");
            spliced += metrics.flows();
        }
        assert!(spliced < FLOWS, "no flow was hashed asymmetrically");
    }
    Ok(())
}

/// Carries [`FLOWS`] connections between routers that have these `sysctl` settings.
fn spread(family: Family, settings: &str) -> Result<[Gateway; 2]> {
    let (net, gateways) = twins()?;
    let [client, server] = net.add_hosts_behind()?;
    for (router, own_seed) in [(&net.client, "1"), (&net.server, "2")] {
        // Namespaces share the random seed that each machine draws for itself.
        apply(router, &format!("net.{SEED} = {own_seed}\n{settings}"))?;
    }
    route(&net, &net.client, Subnet::LAN, &client, family)?;
    route(&net, &net.server, Subnet::WAN, &server, family)?;
    for _ in 0..FLOWS {
        exchange(&client.connect_to(&server, family)?, SIZE)?;
    }
    Ok(gateways)
}

fn apply(router: &Host, settings: &str) -> Result<()> {
    for line in settings.lines().filter(|line| line.starts_with("net.")) {
        let (key, value) = line.split_once(" = ").context("a setting has no value")?;
        let key = key["net.".len()..].replace('.', "/");
        let outcome = router.namespace.set(&key, value);
        // Before Linux 6.11 there is no seed to set, and the shared one does as well.
        if key != SEED || std::fs::exists(format!("/proc/sys/net/{SEED}"))? {
            outcome?;
        }
    }
    Ok(())
}

/// Leads `edge` through both gateways, and them through `edge` to the host `behind` it.
fn route(net: &Twins, edge: &Host, side: Subnet, behind: &Host, family: Family) -> Result<()> {
    let everywhere = match family {
        Family::V4 => "0.0.0.0/0",
        Family::V6 => "::/0",
    };
    let [first, second] = [2, 3].map(|number| Place(side, number).address(family));
    let line = format!("ip route replace {everywhere} nexthop via {first} nexthop via {second}");
    run(&edge.namespace, &line, "")?;
    let (host, via) = (behind.address(family), edge.address(family));
    for gateway in &net.routers {
        run(
            &gateway.namespace,
            &format!("ip route add {host} via {via}"),
            "",
        )?;
    }
    Ok(())
}
