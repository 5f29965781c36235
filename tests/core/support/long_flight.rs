//! A sender that keeps a fixed, large window full on a path that loses every twentieth segment.
//! The benchmark of the cost of an ACK shares this file.

use std::collections::VecDeque;

use smoltcp::time::{Duration, Instant};

use longhaul::congestion::{Controller, Timeout, Window};
use longhaul::path::{Ack, Path, Restart};
use longhaul::tcp::{Admission, Emission, Leg, Offset, Setup};
use longhaul::units::Rate;
use longhaul::wire::Segment;

const MSS: u64 = 1000;
const START: Offset = (1 << 34) - 1_000_000;
/// The time that the link takes for a segment.
const SLOT_MICROS: u64 = 10;
const LOSS_PERIOD: u64 = 20;

/// Both in segments.
#[derive(Debug, Clone, Copy)]
pub struct LongFlight {
    pub window: u64,
    pub length: u64,
}

impl LongFlight {
    /// The segments that the path loses.
    pub fn losses(self) -> u64 {
        self.length / LOSS_PERIOD
    }

    /// Runs the transfer against a receiver, and returns its ACKs as they reach the sender.
    pub fn record(self) -> Vec<(Instant, Segment)> {
        let (mut sender, mut receiver) = (self.sender(), self.leg());
        let (mut path, mut acks) = (VecDeque::new(), Vec::new());
        let (mut now, mut busy, mut highest) = (Instant::ZERO, Instant::ZERO, START);
        loop {
            while let Some(Emission {
                segment, payload, ..
            }) = poll(&mut sender, now)
            {
                busy = busy.max(now) + Duration::from_micros(SLOT_MICROS);
                let lost = payload.start == highest && (highest - START) / MSS % LOSS_PERIOD == 1;
                highest = highest.max(payload.end);
                if !lost {
                    path.push_back((busy + self.rtt(), segment));
                }
            }
            let Some((at, segment)) = path.pop_front() else {
                return acks;
            };
            now = at;
            take(&mut receiver, now, &segment);
            let ack = poll(&mut receiver, now).expect("no ACK is delayed").segment;
            take(&mut sender, now, &ack);
            acks.push((now, ack));
        }
    }

    /// Does the sender's part of the transfer again, alone.
    pub fn replay(self, acks: &[(Instant, Segment)]) -> Leg {
        let mut sender = self.sender();
        while poll(&mut sender, Instant::ZERO).is_some() {}
        for (now, ack) in acks {
            take(&mut sender, *now, ack);
            while poll(&mut sender, *now).is_some() {}
        }
        sender
    }

    fn rtt(self) -> Duration {
        Duration::from_micros(self.window * SLOT_MICROS)
    }

    fn sender(self) -> Leg {
        let mut leg = self.leg();
        leg.sender.offer(START + self.length * MSS, false);
        leg
    }

    fn leg(self) -> Leg {
        let setup = Setup {
            send_start: START,
            send_window: 1 << 29,
            send_scale: 14,
            receive_start: START,
            receive_window: 1 << 29,
            receive_scale: 14,
            mss: MSS as u32,
            max_burst: 0,
            sack: true,
            ecn: false,
            timestamp: None,
            rtt: Some(self.rtt()),
            ack_delay: Duration::ZERO,
        };
        let mut window = Window::default();
        window.settle_at(self.window as f64);
        Leg::new(Instant::ZERO, &setup, Box::new(Fixed(window)))
    }
}

fn take(leg: &mut Leg, now: Instant, segment: &Segment) {
    let Admission::Acceptable(arrival) = leg.admit(now, segment) else {
        panic!("{segment:?} was refused");
    };
    leg.accept(now, segment, &arrival, segment.len);
}

#[derive(Debug, Clone)]
struct Fixed(Window);

impl Controller for Fixed {
    fn window(&self) -> &Window {
        &self.0
    }

    fn on_timeout(&mut self, timeout: Timeout) {
        self.0.collapse(timeout, 0.5);
    }

    fn on_restart(&mut self, _path: &Path, restart: Restart) {
        self.0.restart(restart);
    }

    fn on_ack(&mut self, _ack: &Ack) {}

    fn on_loss(&mut self, _path: &Path) {}

    fn pacing_rate(&self, _path: &Path) -> Rate {
        Rate::from_mbit(10_000_000)
    }
}

/// Data if there is any, and else an ACK that is due.
pub fn poll(leg: &mut Leg, now: Instant) -> Option<Emission> {
    leg.poll_data(now).or_else(|| leg.poll_ack(now))
}
