use super::*;

fn hearts<const N: usize>() -> (Instant, [Heartbeat; N]) {
    let liveness = Liveness::new(N);
    let heart = |worker| Heartbeat::on(Arc::clone(&liveness), worker, liveness.origin);
    (liveness.origin, std::array::from_fn(heart))
}

#[test]
fn a_late_beat_is_a_lapse_only_near_the_timeout() {
    let (start, [mut heartbeat]) = hearts();
    assert!(!heartbeat.take_lapse(start + TIMEOUT), "it never began");
    heartbeat.beat(start, true, || true);
    assert!(!heartbeat.take_lapse(start + TIMEOUT / 2));
    assert!(heartbeat.take_lapse(start + TIMEOUT));
    assert!(!heartbeat.is_capturing());
    assert!(!heartbeat.take_lapse(start + TIMEOUT), "it was told once");
}

#[test]
fn a_beat_that_failed_renews_nothing() {
    let (start, [mut heartbeat]) = hearts();
    heartbeat.beat(start, true, || true);
    heartbeat.beat(start + TIMEOUT / 2, true, || false);
    assert!(heartbeat.due() > start + TIMEOUT / 2);
    assert!(heartbeat.take_lapse(start + TIMEOUT));
}

#[test]
fn any_stalled_worker_ends_the_capture_and_all_are_told_in_time() {
    let stall = Duration::from_millis(1010)..Duration::from_secs(9);
    for stalled in 0..3 {
        let (start, mut hearts) = hearts::<3>();
        let (mut beats, mut told) = (Vec::new(), [const { Vec::new() }; 3]);
        for time in (0..1200).map(|step| step * Duration::from_millis(10)) {
            for (worker, heart) in hearts.iter_mut().enumerate() {
                let now = start + time;
                if now < heart.due() || (worker == stalled && stall.contains(&time)) {
                    continue;
                }
                if heart.take_lapse(now) {
                    told[worker].push(time);
                }
                heart.beat(now, true, || {
                    beats.push(time);
                    true
                });
            }
        }
        let out = *beats.iter().rfind(|&&beat| beat < stall.end).unwrap() + TIMEOUT;
        assert!(out < stall.start + Duration::from_secs(5));
        for (worker, told) in told.iter().enumerate() {
            let by = if worker == stalled { stall.end } else { out };
            assert!(
                matches!(told[..], [time] if time <= by),
                "{worker}: {told:?}"
            );
        }
        assert!(hearts.iter().all(Heartbeat::is_capturing));
    }
}
