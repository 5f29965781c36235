//! Measures paths from traffic that nothing has touched: frames go in, and a report for each remote
//! prefix comes out. Memory is bounded however many frames there are.

mod connection;
mod connections;
mod copies;
mod decode;
mod direction;
pub mod file;
mod limit;
mod link;
mod orientation;
mod path;
mod rtt;
mod skipped;
mod supply;
mod timeline;

use std::collections::BTreeMap;

use ipnet::IpNet;
use smart_default::SmartDefault;

use crate::units::{Duration, Instant};
use connections::Connections;
use timeline::Timeline;

pub use limit::Limit;
pub use link::LinkType;
pub use path::{DirectionReport, Gain, PathReport, Verdict};
pub use skipped::Skipped;

/// One frame of a capture.
#[derive(Debug, Clone, Copy)]
pub struct Frame<'a> {
    /// pcapng's simple packet blocks have none.
    pub at: Option<Instant>,
    pub link: LinkType,
    /// As much of it as was captured.
    pub bytes: &'a [u8],
    /// On the wire.
    pub length: usize,
    /// Which of the capture's interfaces it is from.
    pub interface: u32,
}

#[derive(Debug, Clone, SmartDefault)]
pub struct Options {
    /// The prefixes of the site's own hosts, if the operator has named them.
    pub lan: Vec<IpNet>,
    /// The lengths of the remote prefixes, for IPv4 and for IPv6. By default they are the longest
    /// that are usually routed.
    #[default((24, 48))]
    pub prefix_lengths: (u8, u8),
    /// So many frames are held back to be sorted by their times. Each takes about 200 bytes.
    #[default(1 << 18)]
    pub sorted_frames: usize,
}

#[derive(Debug)]
pub struct Observer {
    timeline: Timeline,
    connections: Connections,
    totals: Totals,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Totals {
    pub frames: u64,
    pub skipped: BTreeMap<Skipped, u64>,
    /// They showed a packet again.
    pub copied_frames: u64,
    pub untimed_frames: u64,
    /// Times that frames were too far out of order to be sorted.
    pub disorders: u64,
}

#[derive(Debug)]
pub struct Observation {
    /// The busiest comes first.
    pub paths: Vec<PathReport>,
    pub totals: Totals,
    pub duration: Duration,
}

impl Observer {
    pub fn new(options: Options) -> Self {
        Self {
            timeline: Timeline::new(options.sorted_frames),
            connections: Connections::new(options),
            totals: Totals::default(),
        }
    }

    pub fn frames(&self) -> u64 {
        self.totals.frames
    }

    pub fn on_frame(&mut self, frame: &Frame<'_>) {
        self.totals.frames += 1;
        self.totals.untimed_frames += u64::from(frame.at.is_none());
        match decode::decode(frame) {
            Ok(packet) => self.timeline.push(packet, &mut self.connections),
            Err(cause) => *self.totals.skipped.entry(cause).or_default() += 1,
        }
    }

    pub fn finish(mut self) -> Observation {
        let duration = self.timeline.finish(&mut self.connections);
        let mut paths = Vec::from_iter(self.connections.paths.into_values());
        paths.sort_by_key(|path| std::cmp::Reverse(path.bytes()));
        let totals = Totals {
            copied_frames: self.connections.copied_frames,
            disorders: self.timeline.disorders,
            ..self.totals
        };
        Observation {
            paths,
            totals,
            duration,
        }
    }
}
