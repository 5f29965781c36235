use super::*;
use crate::port::kernel::netlink::attribute;

#[test]
fn only_the_modes_that_need_more_than_the_frame_are_told() {
    use TunnelNeed::{Route, TunnelMetadata};
    for (kind, settings, need) in [
        ("vxlan", attribute(25, &[1]), Some(TunnelMetadata)),
        ("vxlan", attribute(25, &[0]), None),
        ("geneve", attribute(6, &[]), Some(TunnelMetadata)),
        ("geneve", attribute(1, &[7, 0, 0, 0]), None),
        ("gretap", attribute(18, &[]), Some(TunnelMetadata)),
        ("ip6erspan", attribute(18, &[]), Some(TunnelMetadata)),
        ("xfrm", attribute(3, &[]), Some(TunnelMetadata)),
        ("bareudp", vec![], Some(TunnelMetadata)),
        ("ovpn", attribute(1, &[1]), Some(Route)),
        ("ovpn", attribute(1, &[0]), None),
        ("bridge", attribute(25, &[1]), None),
    ] {
        assert_eq!(TunnelNeed::of(kind, &settings), need, "{kind} {settings:?}");
    }
}
