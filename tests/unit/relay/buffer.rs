use super::*;
use crate::units::Size;
use crate::wire::Outgoing;

#[test]
fn kept_frames_and_pages_read_back_as_one_stream() {
    let mut random = fastrand::Rng::with_seed(1);
    let (mut buffer, mut memory) = (Buffer::default(), Memory::new(Size::from_mib(256)));
    let mut stream = vec![0; 4 << 20];
    random.fill(&mut stream);
    let (mut start, mut end, mut kept) = (0, 0, 0);
    while end + 65_000 < stream.len() {
        let length = if random.bool() {
            random.usize(1..65_000)
        } else {
            random.usize(1..3000)
        };
        let mut frame = memory.spare_frame();
        frame.unshared().unwrap()[70..][..length].copy_from_slice(&stream[end..][..length]);
        let (at, bytes) = (end as u64, &frame.bytes()[70..][..length]);
        if buffer.keep(at, bytes, &frame, &mut memory) {
            kept += 1;
        } else {
            assert!(buffer.write(at, at, bytes, Claim::Ordinary, &mut memory));
        }
        end += length;

        let from = random.usize(start..end);
        let to = end.min(from + random.usize(..=65_400));
        let mut parts = Vec::new();
        buffer.read(&(from as u64..to as u64), |part| parts.push(part));
        assert!(parts.concat() == stream[from..to] && parts.len() <= Outgoing::MAX_PARTS);
        start = from.min(start + random.usize(..30_000));
        buffer.release(start as u64, &mut memory);
    }
    buffer.release(Offset::MAX, &mut memory);
    assert!(kept > 20);
    assert_eq!(memory.used(), 0);
}
