use super::*;

/// 1,000 bytes take a millisecond.
const SLOW: Settings = Settings {
    rate: Rate::from_mbit(8),
    capacity: Capacity::Steady,
    policer: None,
    delays: None,
    delay: Duration::from_millis(10),
    buffer: Size::from_bytes(3000),
    loss: Fraction::ZERO,
    queue: Queue::DropTail,
    faults: Faults::NONE,
};

/// Even numbers are ECN-capable.
impl Packet for u32 {
    fn mark(&mut self) -> bool {
        self.is_multiple_of(2)
    }

    fn supersedes(&self, _earlier: &Self) -> bool {
        true
    }
}

/// Empties the link, and lists each packet with its arrival time in microseconds.
fn arrivals(link: &mut Link<u32>) -> Vec<(u32, i64)> {
    let mut now = Instant::ZERO;
    let next = || {
        now = now.max(link.next_arrival()?);
        Some((link.receive(now)?, now.total_micros()))
    };
    std::iter::from_fn(next).collect()
}

#[test]
fn a_burst_is_spaced_by_the_rate_and_cut_off_by_the_buffer() {
    let mut link = Link::new(SLOW, 0);
    let waits = (0..5).filter_map(|packet| link.send(Instant::ZERO, packet, 1000));
    assert_eq!(waits.max(), Some(Duration::from_millis(2)));
    link.send(Instant::from_millis(1), 5, 1000);

    assert_eq!(link.receive(Instant::from_micros(10_999)), None);
    let expected = [(0, 11_000), (1, 12_000), (2, 13_000), (5, 14_000)];
    assert_eq!(arrivals(&mut link), expected);
    let counters = link.counters();
    assert_eq!((counters.transmitted, counters.overflow_drops), (4, 2));
    assert_eq!(mean_queueing(counters), Duration::from_micros(1250));
}

#[test]
fn idle_time_earns_no_credit() {
    let mut link = Link::new(SLOW, 0);
    link.send(Instant::ZERO, 0, 1000);
    link.send(Instant::from_secs(1), 1, 5000);
    assert_eq!(arrivals(&mut link), [(0, 11_000), (1, 1_015_000)]);
}

#[test]
fn packets_shorter_than_a_microsecond_add_up() {
    let fast = Settings {
        rate: Rate::from_mbit(10_000),
        buffer: Size::from_mib(1),
        ..SLOW
    };
    let mut link = Link::new(fast, 0);
    (0..10_000).for_each(|packet| _ = link.send(Instant::ZERO, packet, 64));
    assert_eq!(arrivals(&mut link).last(), Some(&(9999, 10_512)));
}

#[test]
fn loss_follows_its_probability_and_its_seed() {
    let lossy = Settings {
        loss: Fraction::new(0.05),
        ..SLOW
    };
    let run = |seed| {
        let mut link = Link::new(lossy.clone(), seed);
        (0..20_000).for_each(|n| _ = link.send(Instant::from_millis(n), n, 1000));
        (arrivals(&mut link), link.counters().random_drops)
    };
    let (arrived, lost) = run(1);
    assert!((900..1100).contains(&lost), "{lost}");
    assert_eq!(arrived.len() as u64 + lost, 20_000);
    assert!(arrived == run(1).0 && arrived != run(2).0);
}

#[test]
fn a_shortened_delay_does_not_reorder() {
    let mut link = Link::new(SLOW, 0);
    link.send(Instant::ZERO, 0, 1000);
    link.change(Settings {
        rate: Rate::from_mbit(4),
        delay: Duration::ZERO,
        ..SLOW
    });
    link.send(Instant::from_millis(1), 1, 1000);
    link.send(Instant::from_millis(20), 2, 1000);
    assert_eq!(arrivals(&mut link), [(0, 11_000), (1, 11_000), (2, 22_000)]);
}

/// Offers 20,000 packets at `load` times the link's rate.
fn offer(settings: Settings, load: f64, number: impl Fn(u32) -> u32) -> Link<u32> {
    let mut link = Link::new(settings, 1);
    for n in 0..20_000 {
        link.send(
            Instant::from_micros((f64::from(n) * 1e3 / load) as i64),
            number(n),
            1000,
        );
    }
    link
}

#[test]
fn red_sheds_an_overload_early_and_marks_what_it_can() {
    let buffer = Size::from_bytes(500_000);
    let red = Settings {
        buffer,
        queue: Queue::Red(Red::for_buffer(buffer)),
        ..SLOW
    };
    let plain = offer(red.clone(), 1.05, |_| 1).counters();
    assert!((800..1000).contains(&plain.early_drops), "{plain:?}");
    assert_eq!((plain.overflow_drops, plain.marks), (0, 0));
    assert!(
        (50..150).contains(&mean_queueing(plain).total_millis()),
        "{plain:?}"
    );
    assert!(offer(red.clone(), 1.005, |_| 0).counters().marks > 0);
    assert_eq!(offer(red.clone(), 1.005, |_| 0).counters().early_drops, 0);
    assert_eq!(offer(red.clone(), 0.99, |_| 0).counters().marks, 0);
}

#[test]
fn a_queue_that_only_marks_drops_nothing() {
    let queue = Queue::MarkOnly(Duration::from_millis(5));
    let mut link = Link::new(
        Settings {
            buffer: Size::from_mib(1),
            queue,
            ..SLOW
        },
        0,
    );
    (0..10).for_each(|packet| _ = link.send(Instant::ZERO, packet, 1000));
    assert_eq!((link.counters().marks, arrivals(&mut link).len()), (2, 10));
}

#[test]
fn bursty_loss_keeps_its_rate_and_comes_in_runs() {
    let faults = Faults {
        loss_burst: 5.0,
        ..Faults::NONE
    };
    let mut link = offer(
        Settings {
            loss: Fraction::new(0.1),
            faults,
            ..SLOW
        },
        1.0,
        |n| n,
    );
    let runs = arrivals(&mut link)
        .windows(2)
        .filter(|pair| pair[1].0 != pair[0].0 + 1)
        .count();
    let lost = link.counters().random_drops;
    assert!((1700..2300).contains(&lost), "{lost}");
    assert!(
        (4.5..5.5).contains(&(lost as f64 / runs as f64)),
        "{lost} in {runs}"
    );
}

#[test]
fn jitter_keeps_the_order_and_reordering_does_not() {
    let overtaken = |faults| {
        let arrived = arrivals(&mut offer(Settings { faults, ..SLOW }, 0.5, |n| n));
        let latest = arrived
            .iter()
            .map(|&(n, at)| at - i64::from(n) * 2000 - 11_000)
            .max()
            .unwrap();
        (
            arrived
                .windows(2)
                .filter(|pair| pair[1].0 < pair[0].0)
                .count(),
            latest,
        )
    };
    let delay = Duration::from_millis(5);
    let (swaps, latest) = overtaken(Faults {
        jitter: delay,
        ..Faults::NONE
    });
    assert!(
        swaps == 0 && (4900..=5000).contains(&latest),
        "{swaps} {latest}"
    );
    let (swaps, latest) = overtaken(Faults {
        reorder: Fraction::new(0.01),
        reorder_delay: delay,
        ..Faults::NONE
    });
    assert!(
        (150..250).contains(&swaps) && latest == 5000,
        "{swaps} {latest}"
    );
}

/// The same link, with room for all that a test offers.
fn roomy(faults: Faults) -> Settings {
    Settings {
        buffer: Size::from_mib(64),
        faults,
        ..SLOW
    }
}

/// Offers a small packet every millisecond, and lists each arrival with the delay that it met.
fn delays(settings: Settings, count: u32) -> Vec<(u32, i64, i64)> {
    let mut link = Link::new(settings, 7);
    (0..count).for_each(|packet| _ = link.send(Instant::from_millis(packet), packet, 1));
    let with_delay = |(packet, at)| (packet, at, at - i64::from(packet) * 1000);
    arrivals(&mut link).into_iter().map(with_delay).collect()
}

#[test]
fn slots_deliver_in_bursts_and_thinning_keeps_the_last_ack_of_each() {
    let slotted = Faults {
        slot: Duration::from_millis(10),
        ..Faults::NONE
    };
    let all = delays(roomy(slotted), 2000);
    let bursts: Vec<_> = all.chunk_by(|one, next| one.1 == next.1).collect();
    assert!((180..220).contains(&bursts.len()), "{}", bursts.len());
    assert!(all.iter().all(|each| (10_000..=25_001).contains(&each.2)));

    let thinning = Faults {
        thin_acks: true,
        ..slotted
    };
    let lasts: Vec<_> = bursts.iter().map(|burst| burst[burst.len() - 1]).collect();
    assert_eq!(delays(roomy(thinning), 2000), lasts);
}

#[test]
fn a_wandering_delay_holds_for_a_while_and_keeps_the_order() {
    let wandering = Faults {
        wander: Duration::from_millis(20),
        ..Faults::NONE
    };
    let all = delays(roomy(wandering), 4000);
    assert!(all.is_sorted_by_key(|each| each.0) && all.is_sorted_by_key(|each| each.1));
    let rises = all.windows(2).filter(|pair| pair[1].2 > pair[0].2).count();
    assert!((70..130).contains(&rises), "{rises}");
    assert!(all.iter().any(|each| each.2 < 11_000) && all.iter().any(|each| each.2 > 29_000));
}

#[test]
fn a_handover_loses_all_for_its_gap_and_then_shifts_the_delay() {
    let handovers = Handovers {
        every: Duration::from_secs(1),
        shift: Duration::from_millis(40),
        gap: Duration::from_millis(50),
    };
    let faults = Faults {
        handovers,
        ..Faults::NONE
    };
    let all = delays(roomy(faults), 5000);
    assert_eq!(all.len(), 5000 - 4 * 50);
    let routes: Vec<_> = all.chunk_by(|one, next| one.2 == next.2).collect();
    let firsts = Vec::from_iter(routes.iter().map(|route| route[0].0));
    assert_eq!(firsts, [0, 1050, 2050, 3050, 4050]);
    assert!(all.iter().all(|each| each.2 <= 30_001));
}

#[test]
fn a_trace_gives_its_chances_once_and_then_repeats() {
    let trace = CapacityTrace::parse("2\r\n2\n\n 5\n10\n").unwrap();
    assert_eq!(trace.mean_rate(), Rate::from_bits_per_second(4_844_800));
    let settings = Settings {
        capacity: Capacity::Recorded(trace.into()),
        delays: Some(DelayTrace::parse("0\n7\n").unwrap().into()),
        ..roomy(Faults::NONE)
    };
    let mut link = Link::new(settings, 0);
    (0..5).for_each(|packet| _ = link.send(Instant::ZERO, packet, 1514));
    // The chances at 12 and 15 ms go unused, and two small packets share the one at 20 ms.
    (5..7).for_each(|packet| _ = link.send(Instant::from_millis(16), packet, 700));
    let millis = Vec::from_iter(arrivals(&mut link).iter().map(|(_, at)| at / 1000));
    assert_eq!(millis, [12, 12, 15, 27, 29, 30, 30]);
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    for (text, hint) in [
        ("1\n2.5\n", "line 2: \"2.5\""),
        ("1\n\n-3\n", "line 3"),
        ("5\n4\n", "line 2 is earlier"),
        ("99999999999\n", "line 1"),
        ("0\n0\n", "no time above 0"),
        ("", "no time above 0"),
    ] {
        let error = CapacityTrace::parse(text).unwrap_err().to_string();
        assert!(error.contains(hint), "{error}");
    }
}

#[test]
fn a_fading_link_keeps_its_mean_and_swings_by_its_depth() {
    let trace = CapacityTrace::fading(Rate::from_mbit(8), 3.0, 1);
    assert!((trace.mean_rate().mbit() - 8.0).abs() < 0.01);
    let by = |tenth: i64| trace.bytes_before(Instant::from_millis(100 * tenth));
    let mut each: Vec<_> = (0..600).map(|tenth| by(tenth + 1) - by(tenth)).collect();
    each.sort_unstable();
    let swing = each[585] as f64 / each[15] as f64;
    assert!((5.0..14.0).contains(&swing), "{swing}");
}

#[test]
fn a_policer_passes_its_bucket_and_then_its_rate() {
    let policer = Some(Policer {
        rate: Rate::from_bits_per_second(4000),
        burst: Size::from_bytes(100),
    });
    let settings = Settings {
        policer,
        ..roomy(Faults::NONE)
    };
    assert_eq!(delays(settings, 1001).len(), 100 + 500);
}

fn mean_queueing(counters: Counters) -> Duration {
    counters.total_queueing / counters.transmitted as u32
}
