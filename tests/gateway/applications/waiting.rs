//! The cases that mostly sleep, for up to a minute each.
//!
//! Each is a test of its own, which runs alone if the command line has a filter. In a run of all
//! tests the first of them starts them all, so that they sleep at the same time.

use std::collections::HashMap;
use std::sync::{LazyLock, Mutex};
use std::thread::{self, JoinHandle};

use anyhow::Result;

use super::{closing, idle, opening, routes};

type Case = fn() -> Result<()>;

macro_rules! waiting_tests {
    ($($module:ident::$case:ident,)*) => {
        const CASES: &[(&str, Case)] = &[$((stringify!($case), $module::$case)),*];
        $(
            #[test]
            fn $case() -> Result<()> {
                run(stringify!($case), $module::$case)
            }
        )*
    };
}

waiting_tests! {
    closing::a_half_close_is_answered_much_later,
    closing::a_reset_waits_for_a_slow_reader,
    closing::a_slow_reader_gets_all_from_a_sender_that_is_gone,
    idle::a_flow_with_added_sack_or_ecn_is_not_evicted,
    idle::an_idle_connection_outlives_its_eviction,
    idle::an_idle_connection_stays_spliced,
    opening::thousands_of_failed_handshakes_leave_nothing_behind,
    routes::a_path_may_move_around_the_gateway_under_a_transfer,
    routes::a_path_may_move_around_the_gateway_while_the_reader_pauses,
    routes::a_transfer_outlasts_an_outage_of_30_seconds,
}

type Running = JoinHandle<Result<()>>;

static STARTED: LazyLock<Mutex<HashMap<&str, Running>>> = LazyLock::new(|| {
    let start = |&(name, case): &(_, Case)| (name, thread::spawn(case));
    Mutex::new(CASES.iter().map(start).collect())
});

fn run(name: &str, case: Case) -> Result<()> {
    let is_filtered = std::env::args().skip(1).any(|word| !word.starts_with('-'));
    if is_filtered {
        return case();
    }
    let started = STARTED
        .lock()
        .expect("nothing panics under the lock")
        .remove(name);
    let outcome = started.expect("each case is awaited once").join();
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
