//! Every algorithm on every named path, against the table that is committed beside this file. So a
//! change of behaviour shows in the diff. `UPDATE_TABLES=1 cargo test --test sim tables` rewrites it.

use std::fmt::Write;

use longhaul::congestion::Algorithm;
use longhaul::lab::path::{Path, named_paths};
use longhaul::lab::sim::{Experiment, Group, Scenario, Variant};
use longhaul::units::{duration, seconds};

const TABLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sim/tables.txt");
/// A run lasts this many seconds, or less where the path would carry more than this many megabits.
const LENGTH: (f64, f64) = (30.0, 2400.0);

#[test]
fn every_algorithm_does_on_every_named_path_what_the_table_says() {
    let mut table = String::new();
    for (name, path) in named_paths() {
        write_path(&mut table, name, &path).unwrap();
    }
    if std::env::var_os("UPDATE_TABLES").is_some() {
        std::fs::write(TABLE, &table).unwrap();
    }
    let committed = std::fs::read_to_string(TABLE).unwrap();
    for (line, (was, is)) in (1..).zip(committed.lines().zip(table.lines())) {
        assert_eq!(
            was, is,
            "line {line}; if that is meant, set UPDATE_TABLES=1"
        );
    }
    assert_eq!(committed.len(), table.len());
}

fn write_path(table: &mut String, name: &str, path: &Path) -> std::fmt::Result {
    let length = duration(LENGTH.0.min(LENGTH.1 / path.usable_rate().mbit()));
    let host = Group {
        name: "host".into(),
        ..Group::of_hosts(1)
    };
    let gateways = Algorithm::all().into_iter().map(|each| Group::new(each, 1));
    let case = |group: Group| Variant {
        variant: group.name.clone(),
        point: None,
        scenario: Scenario::dumbbell(path.clone(), vec![group], length),
    };
    let experiment = Experiment {
        title: name.into(),
        sweep: None,
        cases: gateways.chain([host]).map(case).collect(),
        seeds: 1..2,
    };
    writeln!(table, "{name}: {path}; {} s, seed 1", seconds(length))?;
    writeln!(table, "             Mbit/s  Queue ms    Resent  Timeouts")?;
    for finding in experiment.run(|_| {}).unwrap() {
        let (sender, got) = (&finding.case.variant, finding.total);
        let (goodput, queue) = (got.goodput_mbit, got.queueing_ms);
        let (resent, timeouts) = (got.retransmissions, got.timeouts);
        writeln!(
            table,
            "  {sender:8}{goodput:9.2}{queue:10.1}{resent:10}{timeouts:10}"
        )?;
    }
    writeln!(table)
}
