use super::*;

const SET: Rate = Rate::from_mbit(80);

/// For a second, so many of a hundred units a millisecond arrive and are lost.
fn run(
    breaker: &mut CircuitBreaker,
    from: &mut (Instant, ByteCounts),
    arrive: u64,
    lost: u64,
    is_busy: bool,
) -> bool {
    for _ in 0..1000 {
        from.0 += Duration::from_millis(1);
        from.1.delivered += 100 * arrive;
        from.1.lost += 100 * lost;
        breaker.on_delivery(from.0, from.1, Duration::from_millis(50), SET, is_busy);
    }
    breaker.is_tripped(from.0)
}

#[test]
fn only_losses_trip_it_and_it_comes_back_with_the_rate_or_after_a_rest() {
    let (breaker, at) = (
        &mut CircuitBreaker::default(),
        &mut (Instant::ZERO, ByteCounts::default()),
    );
    // Nineteen in twenty go to a host that is silent.
    assert!(!run(breaker, at, 5, 0, true));
    assert!(!run(breaker, at, 75, 25, true));
    assert!(run(breaker, at, 40, 60, true));
    assert!((0..20).all(|_| run(breaker, at, 40, 0, true)));
    assert!(!run(breaker, at, 95, 0, true));
    assert!(run(breaker, at, 40, 60, true));
    assert_eq!(
        (0..20).position(|_| !run(breaker, at, 1, 0, false)),
        Some(9)
    );
}
