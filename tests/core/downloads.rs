//! What a server sees of a window that a link grants.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use smoltcp::time::{Duration, Instant};

use crate::common::frames::{Packet, Parcel};
use crate::support::bulk::{AMPLE, MSS, between, profiles};
use crate::support::host::Host;
use crate::support::leg_host::LegHost;
use crate::support::network::{Network, Wire};
use longhaul::relay::{Policy, Settings};
use longhaul::tcp::HoldState;
use longhaul::units::{Rate, Size};
use longhaul::wire::{Segment, Side};

const LINK_MBIT: u64 = 12;

/// Keeps the headers that reach its host.
struct Watched(LegHost, Rc<RefCell<Vec<Segment>>>);

impl Host for Watched {
    fn receive(&mut self, now: Instant, bytes: Vec<u8>) {
        self.1
            .borrow_mut()
            .extend(Packet::parse(&bytes).map(|it| it.segment));
        self.0.receive(now, bytes);
    }

    fn poll(&mut self, now: Instant) -> Vec<Parcel> {
        self.0.poll(now)
    }

    fn deadline(&mut self, now: Instant) -> Option<Instant> {
        self.0.deadline(now)
    }

    fn outcome(&self) -> Option<u64> {
        self.0.outcome()
    }
}

fn managing() -> Settings {
    let mut settings = Settings::default();
    (
        settings.default.shared_bottleneck,
        settings.default.manage_downloads,
    ) = (true, true);
    settings
}

/// A download to a host with this window `scale`, and the headers that its server gets.
fn download(settings: &Settings, scale: u8) -> (Network, Rc<RefCell<Vec<Segment>>>) {
    let wires = [
        Wire::clean(1000, Duration::from_micros(100)),
        Wire::clean(LINK_MBIT, Duration::from_millis(10)),
    ];
    let (mut hosts, headers) = (profiles(Side::Wan, AMPLE), Rc::default());
    hosts.lan.offer.scale = Some(scale);
    let mut network = between(settings, hosts, &wires);
    network.hosts.wan = Box::new(Watched(LegHost::new(hosts.wan), Rc::clone(&headers)));
    (network, headers)
}

/// The goodput of the next two seconds, in Mbit/s.
fn goodput(network: &mut Network) -> f64 {
    let delivered = |it: &Network| {
        let stats = it.relays[0].stats();
        stats
            .destinations
            .first()
            .map_or(0, |it| it.legs.lan.delivered_bytes)
    };
    let before = delivered(network);
    network.run_until(network.now + Duration::from_secs(2));
    (delivered(network) - before) as f64 * 8.0 / 2e6
}

#[test]
fn the_edge_never_moves_back_at_any_window_scale() {
    for scale in [2, 7, 11, 13] {
        let (mut network, headers) = download(&managing(), scale);
        let [_, _, settled] = [(); 3].map(|()| goodput(&mut network));
        let links = network.relays[0].links(network.now);
        let inward = links.iter().find_map(|(_, it)| Some((it.hold?, it.queue)));
        assert!(
            matches!(inward, Some((HoldState::Holding, queue)) if queue < Duration::from_millis(20)),
            "{scale}: {inward:?}"
        );
        assert!(settled > 0.88 * LINK_MBIT as f64, "{scale}: {settled}");
        let headers = headers.borrow();
        let windows = headers.iter().filter(|it| !it.flags.syn);
        let edges = Vec::from_iter(windows.map(|it| it.ack + (usize::from(it.window) << scale)));
        assert!(edges.len() > 500 && edges.is_sorted(), "{scale}");
    }
}

#[test]
fn a_window_of_less_than_a_segment_is_granted_though_memory_is_tight() {
    let mut settings = managing();
    settings.default.max_download_rate = Some(Rate::from_mbit(4));
    settings.limits.memory = Size::from_bytes(16 << 10);
    let (mut network, _) = download(&settings, 12);
    let [_, later] = [(); 2].map(|()| goodput(&mut network));
    assert!(later > 0.1, "{later}");
}

#[test]
fn a_cap_holds_with_or_without_management_and_goes_with_a_reload() {
    for mut settings in [Settings::default(), managing()] {
        settings.default.max_download_rate = Some(Rate::from_mbit(4));
        let (mut network, _) = download(&settings, 7);
        let [_, capped] = [(); 2].map(|()| goodput(&mut network));
        let payload = 4.0 * MSS as f64 / (MSS + 66) as f64;
        assert!((capped / payload - 1.0).abs() < 0.05, "{capped}");
        network.relays[0].reload(Arc::new(Policy::new(Settings::default())));
        assert!(goodput(&mut network) > 0.8 * LINK_MBIT as f64);
    }
}
