//! Reading and writing the two TAPs, and counting what crosses them.

use std::io::IoSlice;
use std::time::{Duration, Instant};

use derive_more::{Add, AddAssign};
use nix::errno::Errno;
use smoltcp::wire::IpEndpoint;

use crate::port::Port;
use crate::port::capture::heartbeat::Signal;
use crate::port::kernel::conntrack;
use crate::port::kernel::netlink::Netlink;
use crate::port::tap::checksum::PartialChecksum;
use crate::port::tap::{Tap, vnet};
use crate::relay::FrameBuffer;
use crate::wire::{Outgoing, Side, Sides, Sink};

/// Bounds a flush, in case the rules are still capturing.
const FLUSH_BUDGET: Duration = Duration::from_millis(500);

/// What has crossed the TAP of one side. A large segment counts as one frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Add, AddAssign)]
pub struct Traffic {
    pub received_frames: u64,
    pub sent_frames: u64,
    /// Frames that could not be read whole.
    pub unreadable: u64,
    /// Frames that the kernel would not take.
    pub refused: u64,
    /// Frames that went on to another worker.
    pub handed_over: u64,
    /// Frames for another worker, for which there was no room.
    pub crowded_out: u64,
}

#[derive(Default)]
pub struct TapIo {
    /// Without one nothing arrives, and what is sent is lost.
    pub port: Option<Port>,
    pub traffic: Sides<Traffic>,
    pub netlink: Netlink,
}

impl TapIo {
    pub fn tap(&self, side: Side) -> Option<&Tap> {
        Some(&self.port.as_ref()?.taps()[side])
    }

    /// Counts the `outcome` of a read into a whole [`FrameBuffer`]. It stays `Ok` if the frame is whole.
    pub fn account(&mut self, side: Side, outcome: Result<usize, Errno>) -> Result<usize, Errno> {
        match outcome {
            Ok(..FrameBuffer::LEN) => self.traffic[side].received_frames += 1,
            Err(Errno::EAGAIN) => {}
            // EINVAL: the kernel has thrown away a frame whose offload state it could not describe.
            Ok(_) | Err(Errno::EINVAL) => {
                self.traffic[side].unreadable += 1;
                return Err(Errno::EINVAL);
            }
            // The TAP was removed. The rules must go too, and the watch will make all anew.
            Err(_) => self.port = None,
        }
        outcome
    }

    /// Forwards all frames that are waiting, unseen.
    pub fn flush(&mut self) {
        let (mut buffer, began) = (vec![0; FrameBuffer::LEN], Instant::now());
        let mut forwarded = true;
        while forwarded && began.elapsed() < FLUSH_BUDGET {
            forwarded = false;
            for side in Side::BOTH {
                let Some(outcome) = self.tap(side).map(|tap| tap.try_read(&mut buffer)) else {
                    return;
                };
                if let Ok(length) = self.account(side, outcome) {
                    self.pass(side, &buffer[..length]);
                }
                forwarded |= outcome != Err(Errno::EAGAIN);
            }
        }
    }

    /// Forwards a frame as it was read.
    pub fn pass(&mut self, from: Side, read: &[u8]) {
        let framing = self.port.as_ref().map(|port| port.link.framing);
        match framing.and_then(|framing| PartialChecksum::of(read, framing)) {
            Some(frame) => self.write(from.other(), &frame.parts()),
            None => self.write(from.other(), &[IoSlice::new(read)]),
        }
        self.note_written(from.other(), read.get(vnet::LENGTH..).unwrap_or_default());
    }

    fn note_written(&self, to: Side, headers: &[u8]) {
        if to == Side::Wan
            && let Some(port) = &self.port
            && let Some(reachability) = &port.reachability
        {
            reachability.note(headers);
        }
    }

    /// Writes one frame that begins with its vnet header.
    fn write(&mut self, to: Side, parts: &[IoSlice<'_>]) {
        match self.tap(to).map(|tap| tap.write(parts)) {
            Some(Ok(())) => self.traffic[to].sent_frames += 1,
            Some(Err(_)) | None => self.traffic[to].refused += 1,
        }
    }

    /// Says whether the kernel took it.
    pub fn signal(&self, signal: Signal) -> bool {
        self.port
            .as_ref()
            .is_some_and(|port| port.signal(signal).is_ok())
    }
}

impl Sink for TapIo {
    fn send(&mut self, to: Side, frame: Outgoing<'_>) {
        const HEADERS: usize = 2;
        let vnet_header = vnet::encode(&frame);
        let mut parts = [IoSlice::new(&[]); HEADERS + Outgoing::MAX_PARTS];
        parts[0] = IoSlice::new(&vnet_header);
        parts[1] = IoSlice::new(frame.headers);
        for (slot, part) in parts[HEADERS..].iter_mut().zip(frame.payload) {
            *slot = IoSlice::new(part);
        }
        self.write(to, &parts[..HEADERS + frame.payload.len()]);
        self.note_written(to, frame.headers);
    }

    fn note_gap(&mut self, hosts: Sides<IpEndpoint>) {
        conntrack::be_liberal(&mut self.netlink, hosts.wan, hosts.lan);
    }
}
