use super::*;
use crate::port::kernel::netlink::attribute;

#[test]
fn only_the_modes_that_need_more_than_the_frame_are_told() {
    for (kind, settings, need) in [
        ("vxlan", attribute(25, &[1]), Some(TunnelNeed::METADATA)),
        ("vxlan", attribute(25, &[0]), None),
        ("geneve", attribute(6, &[]), Some(TunnelNeed::METADATA)),
        ("geneve", attribute(1, &[7, 0, 0, 0]), None),
        ("gretap", attribute(18, &[]), Some(TunnelNeed::METADATA)),
        ("ip6erspan", attribute(18, &[]), Some(TunnelNeed::METADATA)),
        ("xfrm", attribute(3, &[]), Some(TunnelNeed::METADATA)),
        ("bareudp", vec![], Some(TunnelNeed::METADATA)),
        ("ovpn", attribute(1, &[1]), Some(TunnelNeed::ROUTE)),
        ("ovpn", attribute(1, &[0]), None),
        ("bridge", attribute(25, &[1]), None),
    ] {
        assert_eq!(TunnelNeed::of(kind, &settings), need, "{kind} {settings:?}");
    }
}
