use super::*;
use crate::port::kernel::netlink::attribute;

fn warns(finding: Option<Finding>, part: &str) -> bool {
    matches!(finding, Some(Finding::Warning(text)) if text.contains(part))
}

#[test]
fn a_flowtable_matters_above_another_device_or_in_hardware() {
    let table = |flags: u32| [attribute(2, b"ft\0"), attribute(7, &flags.to_be_bytes())];
    let judge = |flags, kind| judge_flowtable(&table(flags).concat(), "wan", kind);
    assert!(warns(judge(0, "vlan"), "flow add @ft`"));
    assert!(warns(judge(2, "ppp"), "on the device beneath"));
    assert!(warns(judge(1, ""), "in hardware"));
    assert_eq!(judge(2, ""), None);
}

#[test]
fn pppoe_matters_on_its_own_ethernet_device() {
    let sessions = "Id       Address              Device\n\
                    00001A00 02:00:00:00:00:01   eth0.7\n";
    assert!(warns(judge_pppoe(sessions, "eth0.7"), "the PPP interface"));
    for other in ["eth0", "ppp0", "Device"] {
        assert_eq!(judge_pppoe(sessions, other), None);
    }
}

#[test]
fn cake_matters_with_nat() {
    let judge = |kind: &str, nat: u32| {
        let qdisc = tc::Qdisc {
            device: 1,
            kind: kind.into(),
            options: attribute(11, &nat.to_ne_bytes()),
        };
        judge_qdisc(&qdisc, "wan")
    };
    assert!(warns(judge("cake", 1), "no conntrack"));
    assert_eq!(judge("cake", 0), None);
    assert_eq!(judge("fq", 1), None);
}

#[test]
fn a_policer_matters_at_the_ingress() {
    let judge = |hook| {
        let policer = Filter {
            hook,
            priority: 1,
            kind: "u32".into(),
            redirect: None,
            polices: true,
        };
        judge_filters(&[policer], "wan", || Ok(())).pop()
    };
    assert!(warns(judge(Hook::Ingress), "halves its rate"));
    assert!(matches!(judge(Hook::Egress), Some(Finding::Good(_))));
}
