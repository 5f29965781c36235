//! Reading and writing the two TAPs, and counting what crosses them.

use std::io::IoSlice;

use super::error::Error;
use super::{Port, vnet};
use crate::relay::{Outgoing, Side, Sides, Sink};

/// Room for the largest IP packet behind every header, with some left over: a read that fills the
/// buffer has been cut short.
pub const BUFFER_BYTES: usize = 65_536 + 256;

/// What has crossed the TAP of one side. A large segment counts as one frame.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Traffic {
    pub received_frames: u64,
    pub sent_frames: u64,
    /// Frames that could not be read whole.
    pub unreadable: u64,
    /// Frames that the kernel would not take.
    pub refused: u64,
}

pub struct Wire {
    pub port: Port,
    pub traffic: Sides<Traffic>,
}

impl Wire {
    /// The next whole frame from `side`, behind its vnet header.
    pub fn read<'a>(
        &mut self,
        side: Side,
        buffer: &'a mut [u8],
    ) -> Result<Option<&'a [u8]>, Error> {
        loop {
            match self.port.taps[side].read(buffer) {
                Ok(None) => return Ok(None),
                Ok(Some(length)) if length < buffer.len() => {
                    self.traffic[side].received_frames += 1;
                    return Ok(Some(&buffer[..length]));
                }
                Ok(Some(_)) => self.traffic[side].unreadable += 1,
                // The kernel has thrown away a frame whose offload state it could not describe.
                Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                    self.traffic[side].unreadable += 1;
                }
                Err(_) => return Err(Error::TapGone(self.port.layout.taps[side].name.clone())),
            }
        }
    }

    /// Writes one frame that begins with its vnet header.
    pub fn write(&mut self, to: Side, parts: &[IoSlice<'_>]) {
        match self.port.taps[to].write(parts) {
            Ok(()) => self.traffic[to].sent_frames += 1,
            Err(_) => self.traffic[to].refused += 1,
        }
    }
}

impl Sink for Wire {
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
    }
}
