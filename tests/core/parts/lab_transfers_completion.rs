use longhaul::lab::path::Path;
use longhaul::lab::transfers::*;
use longhaul::units::{Duration, Rate, Size};

#[test]
fn unfinished_transfers_rank_as_the_slowest() {
    let completions = [Some(300), None, Some(200), None, Some(400)].map(|millis| Completion {
        size: Size::from_bytes(1000),
        time: millis.map(Duration::from_millis),
    });
    let path = Path::clean(Rate::from_mbit(8), Duration::from_millis(100));
    let summaries = SizeSummary::of(&completions, &"2kB,1kB".parse().unwrap(), &path);
    let (used, unused) = (summaries[0], summaries[1]);
    assert_eq!((used.count, used.unfinished), (5, 2));
    assert_eq!(used.median, Some(Duration::from_millis(400)));
    assert_eq!((used.p95, used.least.total_millis()), (None, 151));
    assert_eq!((unused.count, unused.median), (0, None));
}
