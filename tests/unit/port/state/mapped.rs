use nix::sys::memfd::{MFdFlags, memfd_create};

use super::*;

fn mapped() -> MappedFile {
    let file = memfd_create("journal", MFdFlags::MFD_CLOEXEC).unwrap();
    MappedFile::new(file.into()).unwrap()
}

#[test]
fn it_grows_for_as_long_as_there_is_room_and_keeps_its_bytes() {
    use std::os::unix::fs::FileExt;
    let (mut medium, places) = (mapped(), [0, 5 * FIRST_MAP]);
    for at in places {
        assert!(medium.commit(at..at + 4096));
        medium.write(at, b"owed");
    }
    for at in places {
        let mut read = [0; 4];
        medium.file.read_exact_at(&mut read, at as u64).unwrap();
        assert_eq!(&read, b"owed");
    }
}

#[test]
#[should_panic(expected = "a write lies within the map")]
fn a_position_that_wraps_is_out_of_bounds() {
    mapped().write(usize::MAX - 1, b"owed");
}
