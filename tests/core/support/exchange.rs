//! One leg against a scripted peer. Segments hold 1000 bytes, the handshake took 100 ms, and
//! both streams wrap early. By RFC 6298, 2.2, the first RTO is thus 300 ms.

use std::sync::{Arc, Mutex};

use smoltcp::time::{Duration, Instant};
use smoltcp::wire::TcpSeqNumber;

use super::long_flight::poll;
use super::notation::Origins;
use longhaul::congestion::{Algorithm, Controller, Timeout, Window};
use longhaul::path::{Ack, Path, Restart};
use longhaul::tcp::{Admission, Leg, Offset, Setup, first_offset};
use longhaul::units::Rate;
use longhaul::wire::Segment;

const OURS: Origins = Origins {
    own: u32::MAX - 2500,
    opposite: i32::MAX as u32 - 2500,
};

pub struct Exchange {
    pub now: Instant,
    pub leg: Leg,
    setup: Setup,
    written: Offset,
    acks: Arc<Mutex<Vec<Ack>>>,
}

impl Exchange {
    /// With Reno's window and no pacing, so that what an ACK releases goes at once.
    pub fn new(adjust: impl FnOnce(&mut Setup)) -> Self {
        let acks = Arc::default();
        let controller = Box::new(Unpaced {
            reno: Algorithm::reno().controller(),
            acks: Arc::clone(&acks),
        });
        Self {
            acks,
            ..Self::with_controller(controller, adjust)
        }
    }

    pub fn with_controller(
        controller: Box<dyn Controller>,
        adjust: impl FnOnce(&mut Setup),
    ) -> Self {
        let start = |origin: u32| first_offset(TcpSeqNumber(origin as i32) - 1);
        let mut setup = Setup {
            send_start: start(OURS.own),
            send_window: 65_535,
            send_scale: 0,
            receive_start: start(OURS.opposite),
            receive_window: 60_000,
            receive_scale: 0,
            mss: 1000,
            max_burst: 0,
            sack: true,
            ecn: false,
            timestamp: None,
            rtt: Some(Duration::from_millis(100)),
            ack_delay: Duration::from_millis(40),
        };
        adjust(&mut setup);
        Self {
            now: Instant::ZERO,
            leg: Leg::new(Instant::ZERO, &setup, controller),
            written: setup.send_start,
            setup,
            acks: Arc::default(),
        }
    }

    pub fn write(&mut self, segments: u64) -> &mut Self {
        self.written += segments * 1000;
        self.leg.sender.offer(self.written, false);
        self
    }

    pub fn admit(&mut self, text: &str) -> Admission {
        let segment = OURS.reversed().read(text);
        let admission = self.leg.admit(self.now, &segment);
        if let Admission::Acceptable(arrival) = &admission {
            self.leg.accept(self.now, &segment, arrival, segment.len);
        }
        admission
    }

    pub fn feed(&mut self, text: &str) -> &mut Self {
        self.admit(text);
        self
    }

    /// An ACK with SACK blocks, all counted in segments.
    pub fn ack(&mut self, ack: u64, blocks: &[(u64, u64)]) -> &mut Self {
        let blocks: String = blocks
            .iter()
            .map(|(a, b)| format!(" {a}000:{b}000"))
            .collect();
        self.feed(&format!(". 0 ack {ack}000 sack{blocks}"))
    }

    /// Has the leg send `value` as its TSval.
    pub fn set_clock(&mut self, value: u32) -> &mut Self {
        let mut setup = self.setup;
        setup.timestamp.as_mut().expect("timestamps are on").echo = value;
        self.leg
            .follow_clock(&Leg::new(self.now, &setup, Algorithm::reno().controller()));
        self
    }

    /// Lets time pass, in which nothing may be sent.
    #[track_caller]
    pub fn wait(&mut self, millis: u64) -> &mut Self {
        let end = self.now + Duration::from_millis(millis);
        self.expect(&[]);
        while let Some(at) = self.leg.deadline().filter(|&at| at < end) {
            self.now = at;
            self.expect(&[]);
        }
        self.now = end;
        self
    }

    #[track_caller]
    pub fn expect(&mut self, expected: &[&str]) -> &mut Self {
        OURS.compare(&self.poll(), expected);
        self
    }

    /// Expects these full segments, counted from 0, and nothing else.
    #[track_caller]
    pub fn sends(&mut self, segments: impl IntoIterator<Item = u64>) -> &mut Self {
        let text = |n: u64| format!(". {}:{} ack 0", n * 1000, n * 1000 + 1000);
        let expected: Vec<_> = segments.into_iter().map(text).collect();
        self.expect(&expected.iter().map(String::as_str).collect::<Vec<_>>())
    }

    pub fn poll(&mut self) -> Vec<Segment> {
        std::iter::from_fn(|| Some(poll(&mut self.leg, self.now)?.segment)).collect()
    }

    pub fn window(&self) -> &Window {
        self.leg.sender.controller().window()
    }

    pub fn cwnd(&self) -> u64 {
        self.window().size() as u64
    }

    /// What the controller was last told.
    pub fn last_ack(&self) -> Ack {
        *self
            .acks
            .lock()
            .unwrap()
            .last()
            .expect("an ACK has delivered data")
    }
}

#[derive(Debug)]
struct Unpaced {
    reno: Box<dyn Controller>,
    acks: Arc<Mutex<Vec<Ack>>>,
}

impl Clone for Unpaced {
    fn clone(&self) -> Self {
        Self {
            reno: self.reno.snapshot(),
            acks: self.acks.clone(),
        }
    }
}

impl Controller for Unpaced {
    fn window(&self) -> &Window {
        self.reno.window()
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.reno.on_timeout(timeout);
    }

    fn on_restart(&mut self, path: &Path, restart: Restart) {
        self.reno.on_restart(path, restart);
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.acks.lock().unwrap().push(*ack);
        self.reno.on_ack(ack);
    }

    fn on_loss(&mut self, path: &Path) {
        self.reno.on_loss(path);
    }

    fn pacing_rate(&self, _path: &Path) -> Rate {
        Rate::from_mbit(1_000_000)
    }
}
