//! A download whose hard leg is the LAN's.

use smoltcp::time::{Duration, Instant};

use crate::support::bulk::{AMPLE, transfer};
use crate::support::network::Wire;
use longhaul::congestion::Algorithm;
use longhaul::relay::Settings;
use longhaul::wire::Side;

#[test]
fn random_loss_on_the_lan_slows_a_download_only_under_a_lan_algorithm_that_heeds_it() {
    let mbit = |settings: &Settings| {
        let wifi = Wire {
            loss: 0.01,
            ..Wire::clean(40, Duration::from_millis(10))
        };
        let wires = [wifi, Wire::clean(20, Duration::from_millis(20))];
        let mut network = transfer(settings, Side::Wan, &wires, AMPLE);
        network.run_until(Instant::from_secs(6));
        network.relays[0].stats().destinations[0]
            .legs
            .lan
            .delivered_bytes as f64
            * 8.0
            / 6e6
    };
    let mut settings = Settings::default();
    let by_default = mbit(&settings);
    settings.default.lan_algorithm = Algorithm::reno();
    let with_reno = mbit(&settings);
    assert!(
        by_default > 16.0 && with_reno < 10.0,
        "{by_default} {with_reno}"
    );
}
