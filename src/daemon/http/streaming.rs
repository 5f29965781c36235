//! Response bodies that are made as the client reads, and a bound on the memory behind them.

use std::collections::VecDeque;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};

use hyper::body::{Body, Bytes, Frame};
use parking_lot::Mutex;

/// Destinations and flows in all answers together. Each takes a kilobyte or so, and a destination
/// takes about two more while the text of its longest metric is being sent.
const MOST_ITEMS: usize = 32_768;

/// hyper gets copies of at most this size, so that an answer which is given up frees all its text.
const LARGEST_FRAME: usize = 16 * 1024;

/// `None` once the answer has been given up.
type Slot = Mutex<Option<Unsent>>;

struct Unsent {
    current: Bytes,
    later: Box<dyn Iterator<Item = String> + Send>,
}

#[derive(Default)]
pub struct PendingResponses(Mutex<VecDeque<(usize, Weak<Slot>)>>);

/// A body whose text is made as it is sent.
pub struct StreamedBody(Arc<Slot>);

impl PendingResponses {
    /// The oldest answers make way, so that clients who do not read cannot lock a scrape out.
    pub fn hold(
        &self,
        items: usize,
        text: impl Iterator<Item = String> + Send + 'static,
    ) -> StreamedBody {
        let mut held = self.0.lock();
        held.retain(|(_, rest)| rest.strong_count() > 0);
        while held.iter().map(|(items, _)| items).sum::<usize>() + items > MOST_ITEMS
            && let Some((_, oldest)) = held.pop_front()
        {
            if let Some(rest) = oldest.upgrade() {
                *rest.lock() = None;
            }
        }
        let rest = Arc::new(Mutex::new(Some(Unsent {
            current: Bytes::new(),
            later: Box::new(text),
        })));
        held.push_back((items, Arc::downgrade(&rest)));
        StreamedBody(rest)
    }
}

impl StreamedBody {
    fn next_frame(&self) -> Option<io::Result<Bytes>> {
        match &mut *self.0.lock() {
            Some(unsent) => unsent.next_frame().map(Ok),
            None => Some(Err(io::Error::other("the client read too slowly"))),
        }
    }
}

impl Unsent {
    fn next_frame(&mut self) -> Option<Bytes> {
        while self.current.is_empty() {
            // A boxed slice has no spare capacity.
            self.current = self.later.next()?.into_bytes().into_boxed_slice().into();
        }
        let length = self.current.len().min(LARGEST_FRAME);
        Some(Bytes::copy_from_slice(&self.current.split_to(length)))
    }
}

impl Body for StreamedBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Poll::Ready(self.next_frame().map(|data| data.map(Frame::data)))
    }
}

#[cfg(test)]
#[path = "../../../tests/unit/daemon/http/streaming.rs"]
mod tests;
