//! How far a long run has come: a bar on a terminal, and a line now and then elsewhere.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const WHOLE: f64 = 1e12;
const SECONDS_PER_LINE: u64 = 5;

/// The bar goes when this is dropped.
pub struct Progress {
    bar: ProgressBar,
    lines: AtomicU64,
}

impl Progress {
    pub fn new() -> Self {
        Self::shown_as("{bar:24} {elapsed:>3}  {wide_msg}")
    }

    /// For work of unknown length.
    pub fn open_ended() -> Self {
        Self::shown_as("{wide_msg}")
    }

    fn shown_as(template: &str) -> Self {
        let style = ProgressStyle::with_template(template);
        let bar = ProgressBar::new(WHOLE as u64).with_finish(ProgressFinish::AndClear);
        bar.set_style(style.expect("the template is sound"));
        bar.enable_steady_tick(Duration::from_secs(1));
        let lines = AtomicU64::new(0);
        Self { bar, lines }
    }

    /// A further `part` of the work is done. The parts add up to 1.
    pub fn advance(&self, part: f64) {
        self.bar.inc((part * WHOLE) as u64);
        let done = self.bar.position() as f64 / WHOLE;
        self.tell(format!("{:.0}% done", 100.0 * done));
    }

    pub fn move_to(&self, done: f64) {
        self.bar.set_position((done * WHOLE) as u64);
    }

    /// Without a terminal, a `state` is printed only if a line is due.
    pub fn tell(&self, state: String) {
        let due = self.bar.elapsed().as_secs() / SECONDS_PER_LINE;
        if self.bar.is_hidden() && self.lines.fetch_max(due, Relaxed) < due {
            eprintln!("{:>4} s  {state}", due * SECONDS_PER_LINE);
        }
        self.bar.set_message(state);
    }

    /// The same for a `state` that is always worth a line.
    pub fn announce(&self, state: String) {
        if self.bar.is_hidden() {
            eprintln!("{state}");
        }
        self.bar.set_message(state);
    }

    pub fn warn(&self, line: &str) {
        self.bar.suspend(|| eprintln!("{line}"));
    }
}
