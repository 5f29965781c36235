//! Destinations, YAML and variables, from the text to the rule that a connection gets.

use std::path::Path;

use config::Environment;
use smoltcp::time::Duration;

use super::syntax::Syntax;
use super::*;
use crate::congestion::Algorithm;
use crate::relay::{Policy, Rule};
use crate::units::{Fraction, Rate, Size};

#[test]
fn every_example_loads_and_yaml_says_what_toml_does() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("config");
    let load = |path: &Path| {
        let flags = Overrides {
            config: Some(path.into()),
            ..Overrides::default()
        };
        let source = Source::new(Variables::default(), flags);
        source
            .load()
            .unwrap_or_else(|problems| panic!("{problems}"))
    };
    let paths = directory
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    for path in paths.filter(|path| path.is_file()) {
        assert_eq!(load(&path), load(&path.with_extension("toml")), "{path:?}");
    }

    let sites = load(&directory.join("sites.yaml"));
    assert_eq!(&*rule(&sites, "198.51.100.9", 22).name, "tokyo");
    assert_eq!(&*rule(&sites, "2001:db8:7::1", 873).name, "tokyo-backup");
    assert_eq!(rule(&sites, "192.0.2.53", 53).algorithm, None);
    let satellite = load(&directory.join("satellite.toml"));
    let cap = rule(&satellite, "203.0.113.1", 443).max_rate;
    assert_eq!(cap, Some(Rate::from_mbit(19)));
}

#[test]
fn a_destination_inherits_all_but_the_cap() {
    let config = toml(
        "default = { algorithm = 'taimd', sack = true, ecn = true, max_rate = '9Mbit', \
                     min_rtt = '5ms', areno = { alpha = 7, noise = '1ms' } }
        [[destination]]
        name = 'heir'
        prefixes = '10.0.0.1'
        [[destination]]
        Name = 'own'
        PREFIXES = [' 10.1.0.0/16 ', '2001:DB8::/32']
        ports = [443, '5000 - 5100', '6000:6001']
        algorithm = 'AReno'
        areno.alpha = 8
        sack = 'no'
        max-rate = '50 Mbps'
        min_rtt = 'Off'",
    )
    .unwrap();
    let default = rule(&config, "10.1.0.1", 80);
    assert_eq!(default.min_rtt, Some(Duration::from_millis(5)));
    let heir = Rule {
        name: "heir".into(),
        max_rate: None,
        ..default
    };
    assert_eq!(rule(&config, "10.0.0.1", 80), heir);
    let own = Rule {
        name: "own".into(),
        algorithm: Some(tuned("areno", &[("alpha", "8"), ("noise", "1ms")])),
        ecn: Some(true),
        lan_algorithm: Algorithm::auto(),
        sack: false,
        max_rate: Some(Rate::from_mbit(50)),
        shared_bottleneck: false,
        link: None,
        link_per_prefix: None,
        window_scale: false,
        manage_downloads: false,
        max_download_rate: None,
        background: false,
        min_rtt: None,
        control: Fraction::ZERO,
    };
    for port in [443, 5100, 6001] {
        assert_eq!(rule(&config, "2001:db8::1", port), own);
    }
}

#[test]
fn every_mistake_in_the_destinations_is_reported() {
    let report = toml(
        "destination = [
          { name = 'a', prefixes = ['10.0.0.0/8', '10.1.2.3/16', '10.0.0.0/33', 'example.org'] },
          { name = 'A', prefixes = '10.0.0.0/8' },
          { name = 'web', prefixes = '10.0.0.0/8', ports = ['80-90'], max_rate = 50 },
          { name = 'alt', prefixes = '10.0.0.0/8', ports = [22, 88] },
          { name = 'Default', prefixes = '10.0.0.0/8', ports = [0, '9-8', 65536] },
          { prefix = '::/0' },
        ]",
    );
    assert_says(
        &report.unwrap_err(),
        &[
            "test has 14 problems",
            "destination[1].prefixes[2]: \"10.1.2.3/16\" is not",
            "write 10.1.0.0/16 for the network, or 10.1.2.3 for the host",
            "destination[1].prefixes[3]: \"10.0.0.0/33\" is not an address or a prefix",
            "destination[2].name: \"A\" is taken by destination[1] \"a\"",
            "destination[2].prefixes: 10.0.0.0/8 already has a rule for all ports",
            "destination[3].max_rate: \"50\" is not a rate",
            "destination[4].prefixes: 10.0.0.0/8 already has a rule for port 88, in destination[3]",
            "destination[5].name: \"Default\" is the name of [default]",
            "destination[5].ports[2]: \"9-8\" is not a port",
            "destination[6].name: is missing",
            "destination[6].prefix: unknown key; did you mean \"prefixes\"?",
        ],
    );
}

#[test]
fn yaml_may_leave_a_table_empty_but_not_a_value() {
    let yaml = |text| read(Syntax::Yaml, text, &[], Overrides::default());
    assert_eq!(yaml("interface: wan0\nlimits:\ndestination: []"), toml(""));
    let report = yaml("interface:\nlimits: 5").unwrap_err();
    assert_says(
        &report,
        &["interface: has no value", "limits: \"5\" is not a table"],
    );
}

#[test]
fn variables_win_over_the_file_and_flags_over_both() {
    let variables = [
        ("LONGHAUL_INTERFACE", "eth1"),
        ("LONGHAUL_ADMIN_LISTEN", "2"),
        ("LONGHAUL_LIMITS__MAX_FLOWS", "7"),
        ("LONGHAUL_LIMITS_MEMORY", ""),
        ("LONGHAUL_DEFAULT_ALGORITHM", "MR_AIMD"),
        ("LONGHAUL_DEFAULT_MR_AIMD_ACCELERATION", "0.25"),
        ("LONGHAULER", "not ours"),
    ];
    let flags = Overrides {
        listen: "[::1]:3".parse().ok(),
        ..Overrides::default()
    };
    let text = "admin.listen = 1\nlimits = { max_flows = 5, memory = '2MiB' }
        default.mr-aimd.acceleration = 1\ndestination = { name = 'a', prefixes = '::1' }";
    let config = read(Syntax::Toml, text, &variables, flags).unwrap();
    assert_eq!((&*config.interface, config.listen.port()), ("eth1", 3));
    let limits = config.relay.limits;
    assert_eq!((limits.max_flows, limits.memory), (7, Size::from_mib(2)));
    let algorithm = tuned("mr-aimd", &[("acceleration", "0.25")]);
    assert_eq!(rule(&config, "::1", 1).algorithm, Some(algorithm));
}

#[test]
fn a_bad_variable_is_named() {
    let variables = [
        ("LONGHAUL_INTERFACE", "wan0"),
        ("LONGHAUL_LIMITS_MEMORY", "lots"),
        ("LONGHAUL_LIMIT_MAX_FLOWS", "1"),
        ("LONGHAUL_DEFAULT_ARENO_ALPHA", "0"),
        ("LONGHAUL_PORT", "9464"),
    ];
    let report = |text| read(Syntax::Toml, text, &variables, Overrides::default()).unwrap_err();
    assert_says(
        &report(""),
        &[
            "the environment has 4 problems",
            "\n  LONGHAUL_LIMITS_MEMORY: \"lots\" is not a size",
            "\n  LONGHAUL_DEFAULT_ARENO_ALPHA: \"0\" is not a number",
            "LONGHAUL_LIMIT_MAX_FLOWS: unknown variable; did you mean LONGHAUL_LIMITS_MAX_FLOWS?",
        ],
    );
    assert_says(&report("colour = 1"), &["test with the environment has 5"]);
}

#[test]
fn what_kubernetes_says_of_a_service_is_passed_over() {
    let variables = [
        ("LONGHAUL_SERVICE_HOST", "192.0.2.1"),
        ("LONGHAUL_SERVICE_PORT", "9464"),
        ("LONGHAUL_SERVICE_PORT_METRICS", "9464"),
        ("LONGHAUL_PORT", "tcp://192.0.2.1:9464"),
        ("LONGHAUL_PORT_9464_TCP_ADDR", "192.0.2.1"),
        ("LONGHAUL_ADMIN_PORT", "tcp://192.0.2.2:80"),
        ("LONGHAUL_DEFAULT_RENO_PORT_80_TCP_PORT", "80"),
        ("LONGHAUL_PORT_MARK", "9"),
    ];
    let config = read(
        Syntax::Toml,
        "interface = 'wan0'",
        &variables,
        Overrides::default(),
    );
    assert_eq!(config, Ok(toml("port.mark = 9").unwrap()));
}

#[test]
fn only_a_regular_file_is_read_twice() {
    let variables = variables(&[
        ("LONGHAUL_CONFIG", "/dev/null"),
        ("LONGHAUL_INTERFACE", "a"),
    ]);
    let source = Source::new(variables, Overrides::default());
    assert_eq!(source.load().unwrap().interface, "a");
    let report = source.load_again().unwrap_err().to_string();
    assert_says(&report, &["/dev/null: cannot be read twice"]);
}

fn toml(tables: &str) -> Result<Config, String> {
    let text = format!("interface = 'wan0'\n{tables}");
    read(Syntax::Toml, &text, &[], Overrides::default())
}

fn read(
    syntax: Syntax,
    text: &str,
    set: &[(&str, &str)],
    flags: Overrides,
) -> Result<Config, String> {
    Document::parse_as(syntax, "test", text)
        .and_then(|document| Config::read(document.under(variables(set)), flags))
        .map_err(|problems| problems.to_string())
}

fn variables(set: &[(&str, &str)]) -> Variables {
    let set = set.iter().map(|&(name, text)| (name.into(), text.into()));
    Variables::gather(Environment::default().source(Some(set.collect()))).unwrap()
}

fn rule(config: &Config, address: &str, port: u16) -> Rule {
    let policy = Policy::new(config.relay.clone());
    policy.lookup(address.parse().unwrap(), port).clone()
}

fn tuned(name: &str, constants: &[(&str, &str)]) -> Algorithm {
    let mut algorithm: Algorithm = name.parse().unwrap();
    for (key, text) in constants {
        algorithm.set(key, text).unwrap();
    }
    algorithm
}

fn assert_says(report: &str, parts: &[&str]) {
    for part in parts {
        assert!(report.contains(part), "no {part:?} in {report}");
    }
}

#[test]
fn the_lan_leg_takes_constants_only_with_an_algorithm_of_its_own_and_never_fixed() {
    let lan = |keys: &str| {
        Ok::<_, String>(
            toml(&format!("[default]\nauto.queue = '9ms'\n{keys}"))?
                .relay
                .default
                .lan_algorithm,
        )
    };
    assert_eq!(lan(""), Ok(Algorithm::auto()));
    assert_eq!(lan("lan_algorithm = 'Reno'"), Ok(Algorithm::reno()));
    assert_ne!(lan("lan_algorithm = 'auto'").unwrap(), Algorithm::auto());
    for (name, hint) in [("fixed", "needs a rate"), ("bypass", "choose one of")] {
        let error = lan(&format!("lan_algorithm = '{name}'")).unwrap_err();
        assert!(
            error.contains("default.lan_algorithm") && error.contains(hint),
            "{error}"
        );
    }
}

#[test]
fn the_rules_of_a_link_inherit_its_settings_and_may_leave_it() {
    let config = toml(
        "default = { link = 'uplink', manage_downloads = true, max_download_rate = '40Mbit' }
        destination = [
            { name = 'backup', prefixes = '10.0.0.1', background = true },
            { name = 'apart', prefixes = '10.0.0.2', shared_bottleneck = false, algorithm = 'aira' },
            { name = 'other', prefixes = '10.0.0.3', link = 'leased', algorithm = 'fixed', max_rate = '9Mbit' },
        ]",
    )
    .unwrap();
    let [backup, apart, other] =
        ["10.0.0.1", "10.0.0.2", "10.0.0.3"].map(|it| rule(&config, it, 1));
    assert!(backup.shared_bottleneck && backup.manage_downloads && backup.background);
    assert_eq!(backup.max_download_rate, Some(Rate::from_mbit(40)));
    assert!(apart.link.is_none() && !apart.manage_downloads && apart.max_download_rate.is_none());
    assert!(
        !other.shared_bottleneck && other.manage_downloads && other.max_download_rate.is_none()
    );
}

#[test]
fn a_link_for_each_prefix_is_shared_inherited_and_can_be_left() {
    let config = toml(
        "default = { link_per_prefix = { ipv6 = 48 } }
        destination = [
            { name = 'wider', prefixes = '10.0.0.1', link_per_prefix = { ipv4 = 24 } },
            { name = 'off', prefixes = '10.0.0.2', link_per_prefix = 'off' },
            { name = 'apart', prefixes = '10.0.0.3', shared_bottleneck = false },
            { name = 'plan', prefixes = '10.0.0.4', algorithm = 'fixed', max_rate = '9Mbit' },
        ]",
    )
    .unwrap();
    let seen = [9, 1, 2, 3, 4].map(|host| {
        let rule = rule(&config, &format!("10.0.0.{host}"), 1);
        let lengths = rule.link_per_prefix.map(|it| (it.ipv4, it.ipv6));
        (lengths, rule.shared_bottleneck)
    });
    let (inherited, wider) = (Some((32, 48)), Some((24, 48)));
    assert_eq!(
        seen,
        [
            (inherited, true),
            (wider, true),
            (None, false),
            (None, false),
            (inherited, false)
        ]
    );

    let report = toml(
        "default = { link = 'x', link_per_prefix = { ipv4 = 33, ipv6 = -1, ip = 1 } }
        destination = [
            { name = 'a', prefixes = '10.0.0.1', link_per_prefix = { ipv4 = 8 } },
            { name = 'b', prefixes = '10.0.0.2', link_per_prefix = 24 },
        ]",
    );
    assert_says(
        &report.unwrap_err(),
        &[
            "ipv4: \"33\" is not a length from 0 to 32",
            "ipv6: \"-1\"",
            "link_per_prefix.ip:",
            "[1].link_per_prefix: differs",
            "[2].link_per_prefix: give the lengths",
        ],
    );
}

#[test]
fn rules_that_disagree_on_their_link_are_refused() {
    let report = toml(
        "destination = [
            { name = 'a', prefixes = '10.0.0.1', link = 'x', max_rate = '9Mbit', manage_downloads = true },
            { name = 'b', prefixes = '10.0.0.2', link = 'x', algorithm = 'auto', max_download_rate = '1Mbit' },
            { name = 'c', prefixes = '10.0.0.3', link = 'X' },
            { name = 'd', prefixes = '10.0.0.4', link = 'default' },
            { name = 'x', prefixes = '10.0.0.5' },
            { name = 'f', prefixes = '10.0.0.6', manage_downloads = true, background = true },
            { name = 'g', prefixes = '10.0.0.7', link = 'y', shared_bottleneck = false },
        ]",
    )
    .unwrap_err();
    assert_says(
        &report,
        &[
            "[2].algorithm: differs from that of \"a\"",
            "[2].max_rate: differs",
            "[2].manage_downloads: differs",
            "[2].max_download_rate: differs",
            "[3].link: \"a\" spells it \"x\"",
            "[4].link: \"default\" is the name of a rule",
            "[5].name: \"x\" is the name of the link",
            "[6].manage_downloads: needs a shared link",
            "[6].background: needs a shared link",
            "[7].link: makes the rule's flows share it",
        ],
    );
}

#[test]
fn yaml_errors_quote_their_line() {
    for (text, line) in [("a: 1\nb: c: d", "`b: c: d`"), ("a: 1\na: 2", "`a: 2`")] {
        let error = Syntax::Yaml.parse(text).unwrap_err();
        assert!(error.contains("line 2") && error.contains(line), "{error}");
    }
}

#[test]
fn aliases_work_until_they_would_swell() {
    let layers = |count: usize| {
        let layer = |n| format!("k{n}: &k{n} [{}]\n", format!("*k{},", n - 1).repeat(20));
        "k0: &k0 text\n".to_owned() + &(1..=count).map(layer).collect::<String>()
    };
    assert_eq!(Syntax::Yaml.parse(&layers(2)).unwrap().len(), 3);
    for text in [layers(10), "- ".repeat(100_000)] {
        let error = Syntax::Yaml.parse(&text).unwrap_err();
        assert!(error.ends_with("write the values out"));
    }
}
