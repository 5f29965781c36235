use longhaul::lab::path::*;
use longhaul::units::{Duration, Fraction, Rate, Size};

#[test]
fn each_direction_gets_half_the_delay_a_whole_product_and_its_own_loss() {
    let path = Path {
        outbound_loss: Fraction::new(0.001),
        ..Path::clean(Rate::from_mbit(100), Duration::from_millis(80))
    };
    assert_eq!(path.outbound().delay, Duration::from_millis(40));
    assert_eq!(path.outbound().buffer, Size::from_bytes(1_000_000));
    assert_eq!(path.outbound().loss, Fraction::new(0.001));
    assert_eq!(path.inbound().loss, Fraction::ZERO);
}
