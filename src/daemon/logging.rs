//! The log on standard error, which can neither flood its reader nor be held up by it for long.

use std::collections::HashMap;
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, poll};
use parking_lot::Mutex;
use tracing::callsite::Identifier;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Subscriber, warn};
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::debug_fn;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

use crate::config::{LogFormat, LogSettings};

/// Each kind of message gets this many lines in each period.
const MOST_LINES: u32 = 20;
const PERIOD: Duration = Duration::from_secs(10);
const WRITE_TIMEOUT_MS: u8 = 100;

static DROPPED: AtomicU64 = AtomicU64::new(0);

pub fn start(settings: LogSettings) {
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(|| TimeoutWriter(io::stderr()))
        .with_target(false)
        // Complaining on stderr that stderr is closed would panic.
        .log_internal_errors(false);
    let lines = match settings.format {
        LogFormat::Json => lines.json().flatten_event(true).boxed(),
        LogFormat::Text => {
            let fields = debug_fn(|line, field, value| {
                let value = printable(&format!("{value:?}"));
                match field.name() {
                    "message" => write!(line, "{value}"),
                    name => write!(line, "{name}={value}"),
                }
            });
            let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
            lines
                .with_ansi(colour)
                .fmt_fields(fields.delimited(" "))
                .boxed()
        }
    };
    tracing_subscriber::registry()
        .with(lines)
        .with(RateLimiter::default())
        .with(LevelFilter::from_level(settings.level))
        .init();
}

/// `text` on one line, with nothing in it that a terminal would act on.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for c in text.chars() {
        let reorders = matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
        if c.is_control() || reorders {
            shown.extend(c.escape_default());
        } else {
            shown.push(c);
        }
    }
    shown
}

pub fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

pub async fn keep_reporting_drops() {
    let mut reported = 0;
    loop {
        tokio::time::sleep(PERIOD).await;
        let dropped = dropped_lines();
        if dropped > reported {
            warn!(lines = dropped - reported, "left lines out of the log");
            reported = dropped;
        }
    }
}

/// For each place in the code that logs: when its period began, and its lines since.
#[derive(Default)]
struct RateLimiter(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl RateLimiter {
    fn allows(&self, place: Identifier, now: Instant) -> bool {
        let mut places = self.0.lock();
        let (began, lines) = places.entry(place).or_insert((now, 0));
        if now - *began >= PERIOD {
            (*began, *lines) = (now, 0);
        }
        *lines = lines.saturating_add(1);
        *lines <= MOST_LINES
    }
}

impl<S: Subscriber> Layer<S> for RateLimiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let allowed = self.allows(event.metadata().callsite(), Instant::now());
        DROPPED.fetch_add((!allowed).into(), Relaxed);
        allowed
    }
}

/// Gives a line up if the pipe stays full. The threads that log also answer probes and signals.
struct TimeoutWriter<W>(W);

impl<W: Write + AsFd> Write for TimeoutWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut waiting = [PollFd::new(self.0.as_fd(), PollFlags::POLLOUT)];
        if poll(&mut waiting, WRITE_TIMEOUT_MS)? == 0 {
            DROPPED.fetch_add(1, Relaxed);
            return Err(io::ErrorKind::TimedOut.into());
        }
        // A writable pipe is sure to have room for this much, and no more.
        self.0.write(&bytes[..bytes.len().min(libc::PIPE_BUF)])
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[cfg(test)]
#[path = "../../tests/unit/daemon/logging.rs"]
mod tests;
