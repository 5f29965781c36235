use super::*;
use crate::path::RateSampler;

#[test]
fn a_link_that_rests_keeps_only_its_latest_entry() {
    let (mut log, mut sampler) = (SendLog::default(), RateSampler::default());
    for now in (0..1000).map(Instant::from_millis) {
        log.on_send(sampler.on_send(now, 1500, 0, true), 1500);
    }
    log.expire(Instant::from_secs(5));
    assert_eq!(log.entries.len(), 1000);
    log.expire(Instant::from_secs(10));
    assert!(log.entries.capacity() < 10);
    assert_eq!(log.last_send(), Some(Instant::from_millis(999)));
}
