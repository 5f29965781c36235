use longhaul::lab::statistics::*;

#[test]
fn jains_index_is_the_share_of_flows_that_get_anything() {
    assert_eq!(jain([3.0, 3.0, 0.0, 0.0]), Some(0.5));
    assert_eq!(jain([3.0]), None);
}

#[test]
fn one_endless_wait_does_not_move_the_median() {
    assert_eq!(median([f64::INFINITY, 1.0, 2.0]), Some(2.0));
    assert_eq!(median([4.0, 1.0]), Some(2.5));
}
