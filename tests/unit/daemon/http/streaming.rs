use super::*;

#[test]
fn a_long_piece_leaves_in_small_frames_that_do_not_keep_it_alive() {
    let pieces = ["é".repeat(LARGEST_FRAME + 1), String::new(), "end".into()];
    let body = PendingResponses::default().hold(1, pieces.clone().into_iter());
    let mut received = Vec::new();
    while let Some(frame) = body.next_frame() {
        let frame = frame.unwrap();
        assert!(frame.len() <= LARGEST_FRAME && frame.is_unique());
        received.extend(frame);
    }
    assert_eq!(received, pieces.concat().as_bytes());
}

#[test]
fn only_unread_answers_count_and_the_oldest_fails_first() {
    let pending = PendingResponses::default();
    let half = || pending.hold(MOST_ITEMS / 2, std::iter::repeat("text".to_owned()));
    let lives = |answer: &StreamedBody| answer.next_frame().unwrap().is_ok();
    let oldest = half();
    (0..10).for_each(|_| drop(half()));
    let second = half();
    assert!(lives(&oldest));
    let third = half();
    assert_eq!([&oldest, &second, &third].map(lives), [false, true, true]);
    assert!(lives(
        &pending.hold(2 * MOST_ITEMS, ["text".to_owned()].into_iter())
    ));
}
