use super::*;

fn named(name: &str) -> DestinationStats {
    DestinationStats {
        destination: name.into(),
        algorithm: "areno",
        ..DestinationStats::default()
    }
}

#[test]
fn many_destinations_come_one_metric_at_a_time() {
    let mut all: Vec<_> = (0..1000).map(|n| named(&n.to_string())).collect();
    for rtt in [0.001, 0.03, 9.0] {
        all[999].rounds.rtt.observe(rtt);
    }
    let pieces: Vec<_> = render(all).collect();
    assert!(
        pieces
            .iter()
            .all(|piece| piece.matches("# TYPE ").count() == 1)
    );
    let text = pieces.concat();
    assert_eq!(text.matches("# TYPE longhaul_flows_total ").count(), 1);
    assert_eq!(text.matches("\nlonghaul_flows_total{").count(), 1000);
    assert!(text.contains("# TYPE longhaul_rtt_seconds histogram\n"));
    for (bound, count) in [("0.001", 1), ("0.04", 2), ("2", 2), ("+Inf", 3)] {
        assert!(text.contains(&format!("\"999\",le=\"{bound}\"}} {count}\n")));
    }
    assert!(!text.contains("longhaul_fair_share"));
}

#[test]
fn a_scrape_takes_under_ten_kilobytes_for_each_destination() {
    const COUNT: u64 = 5000;
    let mut all: Vec<_> = (0..COUNT).map(|n| named(&format!("site-{n}"))).collect();
    for stats in &mut all {
        stats.rounds.rtt.observe(0.1);
    }
    let mut longest = 0;
    let heap = allocation_counter::measure(|| {
        longest = render(all).map(|piece| piece.len() as u64).max().unwrap();
    });
    let (peak, held) = (heap.bytes_max / COUNT, longest / COUNT);
    assert!(peak < 10_000, "{peak} bytes while a metric is encoded");
    assert!(held < 1500, "{held} bytes while its text is sent");
}

#[test]
fn a_name_cannot_leave_its_label() {
    let text: String = render(vec![named("a\"} 1\nup{b=\"\\")]).collect();
    assert!(text.contains(r#"destination="a\"} 1\nup{b=\"\\"} 0"#));
    assert!(!text.contains("\nup"));
}
