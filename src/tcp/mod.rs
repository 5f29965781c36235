//! One leg of a spliced connection: an established TCP, without I/O and without payload.
//!
//! A [`Leg`] deals in headers and [`Offset`]s. Whoever owns it keeps the bytes, so one buffer can
//! be one leg's receive queue and the other's send queue, and the simulator needs none at all.

mod counters;
mod lazy;
mod leg;
mod link;
mod reassembly;
mod receive_rtt;
mod receiver;
mod sender;
mod setup;
mod timers;
mod timestamps;

pub use counters::{Counters, Limit};
pub(crate) use lazy::empty_by_default;
pub use lazy::{Empty, Lazy};
pub use leg::{Admission, Arrival, Emission, Leg};
pub use link::{FRESH_WINDOW, HoldState, LinkReport, Member, Pacing, Priority, SharedLink};
pub use receiver::Receiver;
pub use sender::Sender;
pub use setup::{Midstream, Setup, Terms};
pub use timers::earliest;
pub use timestamps::is_older;

use smoltcp::wire::TcpSeqNumber;

use crate::units::Duration;
use crate::wire::Segment;

/// One burst lasts this long at the pacing rate. It bounds the queue that we ourselves cause,
/// which a controller that watches delay would read as congestion.
const BURST: Duration = Duration::from_micros(500);

/// A sequence number that never wraps. Its low 32 bits are the number on the wire.
pub type Offset = u64;

/// A stretch of sequence space. A FIN takes up one offset.
pub type Span = std::ops::Range<Offset>;

/// The offset of a stream's first byte, far enough from zero that no stray number falls below it.
pub fn first_offset(syn: TcpSeqNumber) -> Offset {
    (1 << 33) + u64::from(syn.0 as u32) + 1
}

/// The offset nearest to `near` that `number` can stand for.
pub fn to_offset(number: TcpSeqNumber, near: Offset) -> Offset {
    near.wrapping_add_signed(i64::from(number.0.wrapping_sub(near as i32)))
}

pub fn to_wire(offset: Offset) -> TcpSeqNumber {
    TcpSeqNumber(offset as i32)
}

/// A segment's SACK blocks, as the offsets nearest to its `ack`.
pub fn sack_blocks(segment: &Segment, ack: Offset) -> [Option<Span>; 3] {
    let offset = |number: u32| to_offset(to_wire(number.into()), ack);
    let span = |(left, right)| offset(left)..offset(right);
    segment.sack.map(|block| block.map(span))
}

/// RFC 2883, section 5: a first block below the ACK or within the second block.
pub fn dsack([first, second, _]: &[Option<Span>; 3], ack: Offset) -> Option<&Span> {
    let first = first.as_ref().filter(|it| !it.is_empty())?;
    let within = |outer: &Span| outer.start <= first.start && first.end <= outer.end;
    (first.end <= ack || second.as_ref().is_some_and(within)).then_some(first)
}
