use smoltcp::time::Duration as Rtt;

use super::*;

fn pause(moderation: &Moderation, micros: u64) -> Pause {
    moderation.pause(Some(Rtt::from_micros(micros)), Duration::ZERO)
}

#[test]
fn a_nap_grows_with_the_work_up_to_a_fortieth_of_the_round_trip() {
    for (rtt_ms, awake_us, nap_us) in [(80, 20, 200), (80, 50, 400), (80, 900, 500), (8, 900, 200)]
    {
        let (rtt, awake) = (Rtt::from_millis(rtt_ms), Duration::from_micros(awake_us));
        let pause = Moderation::default().pause(Some(rtt), awake);
        assert_eq!(pause, Pause::Nap(Duration::from_micros(nap_us)));
    }
}

#[test]
fn only_a_busy_loop_with_distant_flows_naps() {
    let mut moderation = Moderation::default();
    moderation.on_wait(Duration::from_micros(10));
    assert_eq!(pause(&moderation, 80_000), Pause::Nap(USUAL_NAP));
    assert_eq!(
        pause(&moderation, 5_000),
        Pause::Nap(Duration::from_micros(50))
    );
    assert_eq!(
        [
            pause(&moderation, 2_000),
            moderation.pause(None, Duration::ZERO)
        ],
        [Pause::Wait; 2]
    );
    moderation.on_wait(Duration::from_millis(1));
    assert_eq!(pause(&moderation, 80_000), Pause::Wait);
}

#[test]
fn only_short_messages_of_near_flows_keep_it_awake() {
    let mut moderation = Moderation::default();
    (0..CALM_FRAMES).for_each(|_| moderation.on_frame(1000));
    assert_eq!(pause(&moderation, 100), Pause::Spin(SPIN.1));
    assert_eq!(
        [
            pause(&moderation, 0),
            moderation.pause(None, Duration::ZERO)
        ],
        [Pause::Wait; 2]
    );
    moderation.on_frame(60_000);
    assert_eq!(pause(&moderation, 100), Pause::Wait);
}
