use longhaul::lab::path::Path;
use longhaul::lab::transfers::TransferLoad;
use longhaul::units::{Duration, Fraction, Rate, Size};

/// With 66 bytes of headers for each segment.
fn wire_bytes(size: Size) -> f64 {
    (size.bytes() + 66 * size.bytes().div_ceil(1448)) as f64
}

#[test]
fn arrivals_offer_the_share_that_was_asked_for() {
    let load = TransferLoad {
        sizes: "1kB:3,20kB".parse().unwrap(),
        share: Fraction::new(0.4),
    };
    let path = Path::clean(Rate::from_mbit(10), Duration::from_millis(50));
    let duration = Duration::from_secs(100);
    let arrivals = load.arrivals(&path, duration, 1);
    let starts = arrivals.starts().iter();
    let offered: f64 = starts.map(|&at| wire_bytes(arrivals.size_at(at))).sum();
    let share = offered / path.rate.bytes_in(duration) as f64;
    assert!((0.38..0.42).contains(&share), "{share}");
    assert_eq!(arrivals, load.arrivals(&path, duration, 1));
    assert_ne!(
        arrivals.starts(),
        load.arrivals(&path, duration, 2).starts()
    );
}
