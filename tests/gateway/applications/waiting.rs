//! The cases that mostly sleep. They are one test so that they all sleep at the same time.

use anyhow::{Context, Result};

use super::compare::each;
use super::{closing, idle, opening, routes};

macro_rules! named {
    ($($case:path,)*) => { [$((stringify!($case), $case as fn() -> Result<()>)),*] };
}

#[test]
fn a_minute_passes() -> Result<()> {
    let cases = named![
        closing::a_half_close_is_answered_much_later,
        closing::a_reset_waits_for_a_slow_reader,
        closing::a_slow_reader_gets_all_from_a_sender_that_is_gone,
        idle::a_flow_with_added_sack_or_ecn_is_not_evicted,
        idle::an_idle_connection_outlives_its_eviction,
        idle::an_idle_connection_stays_spliced,
        opening::thousands_of_failed_handshakes_leave_nothing_behind,
        routes::a_path_may_move_around_the_gateway_under_a_transfer,
        routes::a_transfer_outlasts_an_outage_of_30_seconds,
    ];
    each(cases, |(_, case)| case()).context("a slow case failed")?;
    Ok(())
}
