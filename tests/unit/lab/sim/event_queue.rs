use super::*;

#[test]
fn the_first_is_the_least_of_the_times_last_set() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut events, mut times) = (EventQueue::new(13), [None; 13]);
    for _ in 0..2000 {
        let slot = random.usize(..13);
        times[slot] = random
            .bool()
            .then(|| Instant::from_micros(random.i64(0..20)));
        events.set(slot, times[slot]);
        let set = times
            .iter()
            .zip(0..)
            .filter_map(|(at, n)| Some(((*at)?, n)));
        assert_eq!(events.first(), set.min());
    }
}
