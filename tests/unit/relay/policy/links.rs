use super::*;
use crate::tcp::Member;

fn per_prefix(max_rate: Option<Rate>) -> (Links, Rule) {
    let default = Rule {
        shared_bottleneck: true,
        link_per_prefix: Some(PrefixLengths::SUBSCRIBER),
        max_rate,
        ..Rule::default()
    };
    let settings = Settings {
        default,
        ..Settings::default()
    };
    (Links::of(&settings), settings.default)
}

fn join(links: &Links, rule: &Rule, address: &str) -> Member {
    Member::new(links.get(rule, address.parse().unwrap()).0.lan.unwrap())
}

fn listed(links: &Links, now: Instant) -> Vec<String> {
    let (mut all, mut after) = (Vec::new(), None);
    loop {
        let (page, next) = links.page(now, after, 2);
        all.extend(
            page.iter()
                .map(|it| format!("{} {}", it.id.prefix.unwrap(), it.flows)),
        );
        match next {
            Some(_) => after = next,
            None => return all,
        }
    }
}

#[test]
fn a_link_is_forgotten_long_after_its_last_flow_and_not_before() {
    let (links, rule) = per_prefix(None);
    let addresses = [
        "192.0.2.1",
        "2001:db8:0:1::1",
        "2001:db8:0:ff::2",
        "2001:db8:0:100::",
    ];
    let [_first, second, third, _] = addresses.map(|it| join(&links, &rule, it));
    let left = Instant::from_secs(10_000);
    let in_use = ["192.0.2.1/32 1", "2001:db8::/56 2"];
    assert_eq!(listed(&links, left)[..2], in_use);
    drop((second, third));
    assert!(listed(&links, left + FORGET_AFTER / 2).contains(&"2001:db8::/56 0".into()));
    assert_eq!(listed(&links, left + FORGET_AFTER), in_use[..1]);
}

#[test]
fn new_links_clear_old_ones_away_though_nobody_lists_them() {
    let (links, rule) = per_prefix(Some(Rate::from_mbit(1)));
    for number in 0..1000 {
        let (now, address) = (
            Instant::from_secs(number * 60),
            IpAddr::from((number as u32).to_be_bytes()),
        );
        assert!(links.make_room(now, &rule, address));
        join(&links, &rule, &address.to_string()).link().report(now);
    }
    assert!((10..30).contains(&links.made.lock().for_prefixes));
}
