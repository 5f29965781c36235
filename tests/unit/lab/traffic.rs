use super::*;

#[test]
fn a_changed_byte_is_named() {
    let pattern = Pattern::new(1);
    let mut bytes = pattern.at(5000, 100).to_vec();
    assert!(pattern.check(5000, &bytes).is_ok());
    bytes[42] ^= 1;
    let error = pattern.check(5000, &bytes).unwrap_err();
    assert!(error.to_string().starts_with("byte 5042 "), "{error}");
}

#[test]
fn misplaced_and_foreign_bytes_are_noticed() {
    let pattern = Pattern::new(1);
    for shift in [1, 1448, 1 << 16, 1 << 18, 1 << 32] {
        assert!(pattern.check(shift, pattern.at(0, 100)).is_err(), "{shift}");
    }
    assert!(Pattern::new(2).check(0, pattern.at(0, 100)).is_err());
}

#[test]
fn the_stream_does_not_depend_on_where_it_is_cut() {
    let pattern = Pattern::new(1);
    let start = Pattern::PERIOD as u64 - 10;
    assert_eq!(pattern.at(start, 100)[30..], *pattern.at(start + 30, 70));
}
