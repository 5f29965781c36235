//! The lines of a trace, such as `0.041000 lan gets  2.1  . 0:1000 ack 5 win 64`.
//!
//! That segment belongs to connection 1 of pair 2, from whose first bytes its numbers count. A star
//! marks a frame that no socket has sent, which is shown in the numbers that lie nearest.

use std::fmt::Arguments;

use smoltcp::time::Instant;
use smoltcp::wire::TcpSeqNumber;

use super::connection::Connection;
use super::gateway::Transit;
use crate::support::notation::Origins;
use longhaul::wire::Segment;

pub fn print(now: Instant, what: Arguments<'_>) {
    println!("{:11.6} {what}", now.total_micros() as f64 / 1e6);
}

/// `connections` are those of the segment's pair of ports.
pub fn describe(connections: &[Connection], transit: &Transit, segment: &Segment) -> String {
    let origins = |connection: &Connection| Origins {
        own: connection.number(transit.toward.other(), 0),
        opposite: connection.number(transit.toward, 0),
    };
    // In coarse steps, so that the latest of several overlapping connections wins.
    let steps = |origin: u32, number: TcpSeqNumber| {
        number.0.wrapping_sub(origin as i32).unsigned_abs() >> 16
    };
    let distance = |connection: &&Connection| {
        let Origins { own, opposite } = origins(connection);
        steps(own, segment.seq) + u32::from(segment.flags.ack) * steps(opposite, segment.ack)
    };
    let (connection, mark) = match transit.origin.filter(|origin| origin.is_from_host) {
        Some(origin) => (&connections[origin.generation], ' '),
        None => (connections.iter().rev().min_by_key(distance).unwrap(), '*'),
    };
    let text = origins(connection).write(segment, "win ts");
    format!("{}{mark} {text}", connection.generation)
}
