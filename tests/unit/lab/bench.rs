use super::*;
use crate::lab::case::Workload;
use crate::lab::path::reference_paths;

#[test]
fn only_slow_paths_run_side_by_side() {
    let cases =
        reference_paths().map(|path| Case::new(path, Workload::bulk(1), Duration::ZERO.into()));
    let trials = cases.each_ref().map(|case| Trial { case, seed: 1 });
    let sizes = |jobs, cores| Vec::from_iter(batches(&trials, jobs, cores).iter().map(Vec::len));
    assert_eq!(sizes(1, 64), [1; 7]);
    assert_eq!(sizes(8, 2), [2, 1, 1, 1, 2]);
    assert_eq!(sizes(4, 64), [4, 3]);
}
