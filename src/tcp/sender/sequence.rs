//! The send sequence space (RFC 9293, 3.3.1).
//!
//! ```text
//!    acknowledged   |   in flight   |   unsent
//! start           acked            next        data_end
//! ```

use crate::tcp::{Offset, Span};

#[derive(Debug)]
pub struct SendSpace {
    pub start: Offset,
    /// SND.UNA.
    pub acked: Offset,
    /// SND.NXT. It never goes back: the scoreboard says what to send again.
    pub next: Offset,
    /// The end of the bytes that the owner has for us.
    pub data_end: Offset,
    /// A FIN follows them.
    pub closed: bool,
    /// The right edge of the peer's window.
    pub edge: Offset,
    /// MAX.SND.WND.
    pub largest_window: u64,
}

impl SendSpace {
    pub fn new(start: Offset, window: u64) -> Self {
        Self {
            start,
            acked: start,
            next: start,
            data_end: start,
            closed: false,
            edge: start + window,
            largest_window: window,
        }
    }

    pub fn outstanding(&self) -> Span {
        self.acked..self.next
    }

    /// All that was sent has been acknowledged.
    pub fn is_idle(&self) -> bool {
        self.acked == self.next
    }

    /// The peer's window is not closed.
    pub fn is_open(&self) -> bool {
        self.edge > self.acked
    }

    /// It takes in the FIN.
    pub fn unsent(&self) -> Span {
        self.next..self.data_end + u64::from(self.closed)
    }

    /// Takes in the window of a segment that acknowledges `ack`. Returns whether its size has changed.
    pub fn set_window(&mut self, ack: Offset, window: u64) -> bool {
        let before = self.edge - self.acked;
        self.edge = ack + window;
        self.largest_window = self.largest_window.max(window);
        window != before
    }
}
