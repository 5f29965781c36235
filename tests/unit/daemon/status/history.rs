use super::super::counts::Count;
use super::*;

fn sending(name: &str, bytes: u64) -> Vec<DestinationStats> {
    let mut stats = DestinationStats {
        destination: name.into(),
        ..Default::default()
    };
    stats.legs.wan.delivered_bytes = bytes;
    vec![stats]
}

#[test]
fn a_day_leaves_an_hour_of_points_and_periods_of_their_lengths() {
    let mut history = History::default();
    for tick in 1..=43_200 {
        history.add(
            2.0 * tick as f64,
            Counts::default(),
            sending("a", 2000 * tick),
        );
    }
    assert_eq!((history.points.len(), history.points[0].at), (1800, 82_802));
    assert!(history.hour.0.len() <= 61);
    let periods = [
        history.period(&history.present),
        history.period(&history.recent),
        history.period(&history.hour),
    ];
    for (period, seconds) in periods.iter().zip([10.0, 600.0, 3600.0]) {
        assert!(
            (0.98..=1.0).contains(&(period.seconds / seconds)),
            "{period:?}"
        );
        assert_eq!(period.reading(Side::Lan).bits_per_second, 8000);
    }
}

#[test]
fn a_destination_that_is_forgotten_takes_no_counts_with_it() {
    let mut history = History::default();
    history.add(2.0, Counts::default(), sending("a", 5000));
    history.add(4.0, Counts::default(), sending("b", 300));
    assert_eq!(
        history.period(&history.hour).counts[Count::Accelerated(Side::Lan)],
        5300.0
    );
    assert_eq!(history.destinations.len(), 1);
}
