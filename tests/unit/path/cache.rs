use super::*;

#[test]
fn addresses_in_use_are_kept_and_the_others_make_way() {
    let host_cache = HostCache::default();
    let address = |n: usize| IpAddr::from((n as u32).to_be_bytes());
    let (used, unused) = (host_cache.get(address(0)), host_cache.get(address(1)));
    for n in 2..5 * GENERATION {
        host_cache.get(address(n));
        assert!(n % 1000 != 0 || Arc::ptr_eq(&used, &host_cache.get(address(0))));
    }
    assert_eq!(Arc::strong_count(&unused), 1);
    let held: usize = host_cache.0.lock().iter().map(HashMap::len).sum();
    assert!(held <= 2 * GENERATION);
}
