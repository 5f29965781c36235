//! Feeds the observer from a file or an interface, and shows how far it has got.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::cli::progress::Progress;
use crate::observe::{Frame, LinkType, Observer, file};
use crate::port::Listener;
use crate::units;
use crate::wire::Framing;

/// How often a listener looks for a signal.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(100);
/// A file's reader shows its progress after this many frames.
const FRAMES_IN_A_STEP: u64 = 1 << 16;

/// Returns the warnings.
pub fn read(path: &Path, observer: &mut Observer) -> Result<Vec<String>> {
    let (input, name): (Box<dyn Read + Send>, _) = match path.to_str() {
        Some("-") => (Box::new(io::stdin()), "standard input".to_owned()),
        _ => {
            let file = File::open(path).with_context(|| format!("cannot open {path:?}"))?;
            (Box::new(file), format!("{path:?}"))
        }
    };
    let progress = Progress::open_ended();
    let flaw = file::read(input, |frame| {
        observer.on_frame(frame);
        if observer.frames().is_multiple_of(FRAMES_IN_A_STEP) {
            progress.tell(format!("{} frames", observer.frames()));
        }
    });
    let flaw = flaw.with_context(|| format!("cannot read {name}"))?;
    let frames = observer.frames();
    Ok(Vec::from_iter(flaw.map(|flaw| {
        format!("only the first {frames} frames of {name} count: {flaw}")
    })))
}

/// Returns the warnings.
pub fn listen(
    name: &str,
    duration: Duration,
    promiscuous: bool,
    observer: &mut Observer,
) -> Result<Vec<String>> {
    let mut listener = Listener::open(name, promiscuous)?;
    let link = match listener.framing() {
        Framing::Ethernet => LinkType::ETHERNET,
        Framing::Ip => LinkType::RAW_IP,
    };
    let stops = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    stops.thread_block().context("cannot catch signals")?;
    let signals = SignalFd::with_flags(&stops, SfdFlags::SFD_NONBLOCK)?;
    let length = humantime::format_duration(duration);
    eprintln!("Listening on {name} for {length}; Ctrl-C ends it sooner.");

    let (began, progress, mut warnings) = (Instant::now(), Progress::open_ended(), Vec::new());
    let (mut next_look, mut end, mut drops) = (began, began + duration, 0);
    while Instant::now() < end {
        match listener.receive() {
            Ok(Some((at, bytes))) => observer.on_frame(&Frame {
                at: Some(units::Instant::from_micros(at.as_micros() as i64)),
                link,
                bytes,
                length: bytes.len(),
                interface: 0,
            }),
            Ok(None) => {}
            Err(error) if observer.frames() == 0 => return Err(error.into()),
            Err(error) => {
                warnings.push(error.to_string());
                break;
            }
        }
        if Instant::now() >= next_look {
            next_look += SIGNAL_INTERVAL;
            drops += listener.take_drops();
            if let Ok(Some(_)) = signals.read_signal() {
                // The frames that are waiting in the socket still count.
                end = end.min(Instant::now() + SIGNAL_INTERVAL);
            }
            let (done, all) = (began.elapsed().as_secs(), duration.as_secs());
            progress.tell(format!("{done} of {all} s, {} frames", observer.frames()));
        }
    }
    stops.thread_unblock().context("cannot restore signals")?;
    drops += listener.take_drops();
    if drops > 0 {
        warnings.push(format!(
            "{drops} frames came faster than they could be read, so the counts are too low; \
             capture with `tcpdump -s 128 -w FILE`, and give that to --read"
        ));
    }
    Ok(warnings)
}
