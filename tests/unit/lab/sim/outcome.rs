use super::*;

#[test]
fn empty_intervals_count_towards_the_variation() {
    let mut variation = Variation::new(Instant::ZERO, Duration::from_secs(1));
    for (millis, bytes) in [(100, 30), (900, 10), (3500, 40), (4000, 0)] {
        variation.add(Instant::from_millis(millis), bytes);
    }
    // 40, 0, 0 and 40 have a mean of 20 and a deviation of 20.
    assert_eq!(variation.coefficient(), Some(1.0));
}
