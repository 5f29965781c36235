use super::*;

fn after(lengths: &[usize], backlog: &mut Backlog) -> usize {
    lengths.iter().for_each(|&it| backlog.on_frame(it));
    backlog.expected()
}

#[test]
fn a_queue_is_expected_to_be_like_the_last_and_then_to_double() {
    let mut backlog = Backlog::default();
    assert_eq!(after(&[1500; 20], &mut backlog), 20);
    backlog.on_empty();
    backlog.on_empty();
    assert_eq!(backlog.expected(), 0);
    assert_eq!(after(&[66], &mut backlog), 19);
    assert_eq!(after(&[66; 29], &mut backlog), 30);
}

#[test]
fn lone_messages_and_merged_frames_are_read_singly() {
    let mut backlog = Backlog::default();
    for _ in 0..100 {
        assert!(after(&[100], &mut backlog) < LEAST_BATCH);
        backlog.on_empty();
    }
    after(&[1500; 20], &mut backlog);
    assert!(after(&[60_000, 66], &mut backlog) < LEAST_BATCH);
}
