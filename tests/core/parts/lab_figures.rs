use longhaul::lab::figures::*;

#[test]
fn late_runs_count_only_if_there_are_no_others() {
    let runs = [(10.0, 0.0), (1.0, 0.5), (20.0, 0.01)]
        .map(|(goodput_mbit, late)| Figures {
            goodput_mbit,
            late,
            ..Figures::default()
        })
        .map(|figures| Run {
            figures,
            ..Run::default()
        });
    let summary = Summary::of(&runs).unwrap();
    assert_eq!((summary.runs, summary.goodput_range), (2, [10.0, 20.0]));
    assert_eq!(summary.medians.goodput_mbit, 15.0);
    assert!(Summary::of(&runs[1..2]).unwrap().medians.is_late());
    assert!(Summary::of(&[]).is_none());
}
