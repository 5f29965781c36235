use std::ops::RangeInclusive;

use longhaul::relay::*;

fn policy(destinations: &[(&str, &str, &[RangeInclusive<u16>])]) -> Policy {
    let destination = |&(name, prefix, ports): &(&str, &str, &[_])| Destination {
        prefixes: vec![prefix.parse().unwrap()],
        ports: ports.to_vec(),
        rule: Rule {
            name: name.into(),
            algorithm: Rule::default()
                .algorithm
                .filter(|_| !name.starts_with("no")),
            ..Rule::default()
        },
    };
    Policy::new(Settings {
        destinations: destinations.iter().map(destination).collect(),
        ..Settings::default()
    })
}

#[test]
fn the_longest_prefix_wins_and_then_the_rule_with_ports() {
    let policy = policy(&[
        ("wide", "10.0.0.0/8", &[]),
        ("wide-web", "10.0.0.0/8", &[80..=80, 443..=443]),
        ("narrow-range", "10.1.0.0/16", &[5000..=5100]),
        ("host", "10.2.0.1/32", &[]),
        ("six", "2001:db8::/32", &[]),
    ]);
    for (address, port, name) in [
        ("10.9.9.9", 22, "wide"),
        ("10.9.9.9", 443, "wide-web"),
        ("10.1.0.1", 5100, "narrow-range"),
        ("10.1.0.1", 80, "wide-web"),
        ("10.2.0.1", 80, "host"),
        ("11.0.0.0", 80, "default"),
        ("2001:db8::1", 80, "six"),
        ("::a00:1", 80, "default"),
    ] {
        assert_eq!(
            &*policy.lookup(address.parse().unwrap(), port).name,
            name,
            "{address} {port}"
        );
    }
}

#[test]
fn only_addresses_that_no_port_accelerates_are_left_to_the_kernel() {
    let policy = policy(&[
        ("no-wide", "10.0.0.0/8", &[]),
        ("no-next", "11.0.0.0/8", &[]),
        ("web", "10.1.0.0/16", &[443..=443]),
        ("no-inner", "10.1.255.0/24", &[]),
        ("no-ssh", "12.0.0.0/8", &[22..=22]),
        ("no-top", "ffff::/16", &[]),
    ]);
    let ranges: Vec<_> = policy
        .bypassed_addresses()
        .iter()
        .map(|range| format!("{range:?}"))
        .collect();
    let top = "ffff::..=ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff";
    assert_eq!(
        ranges,
        [
            "10.0.0.0..=10.0.255.255",
            "10.1.255.0..=11.255.255.255",
            top
        ]
    );
}
