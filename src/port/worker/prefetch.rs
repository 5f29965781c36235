//! Asks the processor for memory ahead of its use.

#![allow(unsafe_code)]

/// Starts to bring `bytes` into the cache, and does not wait for them.
#[cfg(target_arch = "x86_64")]
pub fn prefetch(bytes: &[u8]) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};

    const CACHE_LINE_BYTES: usize = 64;

    for line in bytes.chunks(CACHE_LINE_BYTES) {
        // SAFETY: it needs only SSE, which is part of x86-64.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(line.as_ptr().cast()) };
    }
}

/// Stable Rust has no such hint for other processors.
#[cfg(not(target_arch = "x86_64"))]
pub fn prefetch(_: &[u8]) {}
