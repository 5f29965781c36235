//! A path of 100 ms, whose saved capacity is 400 segments.

use longhaul::path::{Ack, Capacity, Changes, Flight, HostCache, Path, Totals, *};
use longhaul::units::{Duration, Instant, Rate};

const RTT: Duration = Duration::from_millis(100);

struct Sender {
    resume: Resume,
    path: Path,
}

impl Sender {
    fn to(cache: &HostCache) -> Self {
        let mut resume = Resume::default();
        resume.recall(cache.get([192, 0, 2, 1].into()));
        let path = Path {
            now: Instant::from_secs(10),
            ..Path::unmeasured(RTT, 1000)
        };
        Self { resume, path }
    }

    /// After `millis`, an ACK comes for so many `segments`, and leaves so many in `flight`.
    fn ack(&mut self, millis: u64, segments: f64, flight: u32) -> Option<Restart> {
        self.path.now += Duration::from_millis(millis);
        self.path.flight.in_flight = flight * 1000;
        let ack = Ack {
            path: self.path,
            segments,
            sent: Flight {
                at: self.path.now - RTT,
                ..Flight::IDLE
            },
            changes: Changes::default(),
            rtt: Some(RTT),
            rate: None,
            starts_round: false,
            window_limited: true,
            recovering: false,
            marked: false,
            totals: Totals::default(),
        };
        self.resume.on_ack(&ack, 20.0)
    }

    fn jumps(&mut self) -> bool {
        assert_eq!(self.ack(100, 8.0, 16), None);
        self.ack(1, 2.0, 20) == Some(Restart::Jump(200.0))
    }
}

fn cache(rtt: Duration) -> HostCache {
    let cache = HostCache::default();
    let (rate, at) = (Rate::from_mbit(32), Instant::ZERO);
    cache.remember([192, 0, 2, 1].into(), Capacity { rate, rtt, at });
    cache
}

#[test]
fn one_flow_on_the_same_path_jumps_to_half_after_its_initial_window() {
    let known = cache(RTT);
    assert!(Sender::to(&known).jumps() && !Sender::to(&known).jumps());
    assert!(!Sender::to(&cache(RTT * 2)).jumps());
}

#[test]
fn the_window_comes_down_to_what_the_jump_has_used() {
    for (flight, window) in [(150, 150.0), (5, 42.0)] {
        let mut sender = Sender::to(&cache(RTT));
        assert!(sender.jumps());
        assert_eq!(sender.ack(50, 20.0, flight), None);
        assert_eq!(sender.ack(50, 2.0, flight), Some(Restart::Jump(window)));
    }
}

#[test]
fn congestion_after_a_jump_means_a_retreat_and_the_end_of_the_saved_capacity() {
    let known = cache(RTT);
    let mut sender = Sender::to(&known);
    assert!(sender.jumps());
    sender.ack(100, 40.0, 200);
    assert_eq!(sender.resume.on_loss(&sender.path, 200.0), None);
    sender.path.estimate.is_buffer_full = true;
    assert_eq!(
        sender.resume.on_loss(&sender.path, 200.0),
        Some(Restart::Retreat(30.0))
    );
    assert_eq!(
        (sender.ack(50, 30.0, 100), sender.resume.limit()),
        (None, 30.0)
    );
    assert_eq!(sender.ack(50, 10.0, 30), Some(Restart::Retreat(70.0)));
    assert!(sender.resume.limit().is_infinite() && known.capacities().is_empty());
}
