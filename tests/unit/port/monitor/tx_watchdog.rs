use super::*;

/// A guard, and totals that grow once a second.
struct Rig {
    watchdog: TxWatchdog,
    now: Instant,
    totals: Reading,
    progress: u64,
}

impl Rig {
    fn new(has_flows: bool) -> Self {
        Self {
            watchdog: TxWatchdog::default(),
            now: Instant::now(),
            totals: Reading {
                has_flows,
                ..Reading::default()
            },
            progress: 0,
        }
    }

    fn second(&mut self, [written, sent, failed]: [u64; 3]) -> Option<u64> {
        self.now += Duration::from_secs(1);
        self.totals.written += written;
        self.totals.interface.sent += sent;
        self.totals.interface.failed += failed;
        if self.watchdog.is_withdrawn() {
            self.watchdog.reconsider(self.now, self.totals.interface);
            return None;
        }
        let verdict = self
            .watchdog
            .judge(self.now, self.totals, || self.progress, || false);
        verdict.map(|(_, pause)| pause.as_secs())
    }

    /// The pause, if it leaves within a few such seconds.
    fn leaves(&mut self, each_second: [u64; 3]) -> Option<u64> {
        (0..6).find_map(|_| self.second(each_second))
    }
}

#[test]
fn counted_drops_are_evidence_and_silence_is_only_without_flows() {
    for (has_flows, each_second, leaves) in [
        (false, [1, 0, 1], true),
        (true, [10, 500, 10], true),
        (false, [1, 0, 0], true),
        (true, [10, 0, 0], false),
        (false, [10, 8, 2], false),
        (false, [0, 0, 10], false),
    ] {
        let left = Rig::new(has_flows).leaves(each_second).is_some();
        assert_eq!(left, leaves, "{has_flows} {each_second:?}");
    }
}

#[test]
fn flows_that_advance_clear_it_of_the_drops_of_other_traffic() {
    let mut rig = Rig::new(true);
    for _ in 0..20 {
        rig.progress += 1;
        assert_eq!(rig.second([10, 10, 1000]), None);
    }
}

#[test]
fn it_stays_out_ever_longer_while_frames_leave_only_without_it() {
    let mut rig = Rig::new(false);
    for pause in [10, 40, 160, 600, 600] {
        assert_eq!(rig.leaves([1, 0, 1]), Some(pause));
        for _ in 0..pause {
            assert!(rig.watchdog.is_withdrawn());
            rig.second([0, 5, 0]);
        }
        assert!(!rig.watchdog.is_withdrawn());
    }
}

#[test]
fn a_link_that_drops_without_it_brings_it_back_for_the_rest_of_the_outage() {
    let mut rig = Rig::new(true);
    assert!(rig.leaves([1, 0, 1]).is_some());
    rig.second([0, 0, 1]);
    rig.second([0, 0, 1]);
    assert!(!rig.watchdog.is_withdrawn());
    rig.watchdog.restart();
    assert_eq!(rig.leaves([1, 0, 1]), None);
    rig.second([1, 1, 0]);
    assert!(rig.leaves([1, 0, 1]).is_some());
}
