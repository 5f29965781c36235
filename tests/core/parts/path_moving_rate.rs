use longhaul::path::*;
use longhaul::units::{Duration, Instant};

#[test]
fn it_settles_at_a_steady_rate_and_fades_after_it() {
    let (mut meter, span) = (MovingRate::default(), Duration::from_millis(100));
    for millis in 0..1000 {
        meter.add(Instant::from_millis(millis), 1250, span);
    }
    let mbit = |millis| meter.get(Instant::from_millis(millis), span).mbit();
    assert!((mbit(999) - 10.0).abs() < 0.1 && mbit(1500) < 0.1);
}
