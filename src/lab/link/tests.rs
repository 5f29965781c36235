use super::*;

/// 1,000 bytes take a millisecond.
const SLOW: Settings = Settings {
    rate: Rate::from_mbit(8),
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
    (0..5).for_each(|packet| link.send(Instant::ZERO, packet, 1000));
    link.send(Instant::from_millis(1), 5, 1000);

    assert_eq!(link.receive(Instant::from_micros(10_999)), None);
    let expected = [(0, 11_000), (1, 12_000), (2, 13_000), (5, 14_000)];
    assert_eq!(arrivals(&mut link), expected);
    let counters = link.counters();
    assert_eq!((counters.transmitted, counters.overflow_drops), (4, 2));
    assert_eq!(counters.mean_queueing(), Duration::from_micros(1250));
    assert_eq!(counters.max_queueing, Duration::from_millis(2));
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
    (0..10_000).for_each(|packet| link.send(Instant::ZERO, packet, 64));
    assert_eq!(arrivals(&mut link).last(), Some(&(9999, 10_512)));
}

#[test]
fn loss_follows_its_probability_and_its_seed() {
    let lossy = Settings {
        loss: Fraction::new(0.05),
        ..SLOW
    };
    let run = |seed| {
        let mut link = Link::new(lossy, seed);
        (0..20_000).for_each(|n| link.send(Instant::from_millis(n), n, 1000));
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
    let plain = offer(red, 1.05, |_| 1).counters();
    assert!((800..1000).contains(&plain.early_drops), "{plain:?}");
    assert_eq!((plain.overflow_drops, plain.marks), (0, 0));
    assert!(
        (50..150).contains(&plain.mean_queueing().total_millis()),
        "{plain:?}"
    );
    assert!(offer(red, 1.005, |_| 0).counters().marks > 0);
    assert_eq!(offer(red, 1.005, |_| 0).counters().early_drops, 0);
    assert_eq!(offer(red, 0.99, |_| 0).counters().marks, 0);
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
    (0..10).for_each(|packet| link.send(Instant::ZERO, packet, 1000));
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
