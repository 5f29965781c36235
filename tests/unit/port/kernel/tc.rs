use super::*;
use crate::port::kernel::netlink::attribute;

#[test]
fn a_policer_is_found_as_an_action_or_as_an_option() {
    let action = |kind| attribute(7, &attribute(1, &attribute(TCA_ACT_KIND, kind)));
    assert!(polices("u32", &action(b"police\0")));
    assert!(!polices("u32", &action(b"mirred\0")));
    let option = attribute(6, &attribute(1, &[0; 56]));
    assert!(polices("u32", &option));
    assert!(!polices("flower", &option));
}
