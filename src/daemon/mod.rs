//! The running gateway: start-up, signals and the admin server, around the packet loop.

mod admin;
mod metrics;
mod observer;

use std::thread;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::net::TcpListener;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tracing::{debug, info, warn};

use crate::config::Config;
use crate::port::{self, Control, Departure, Port, Watch};
use crate::relay::Sides;
use observer::Observer;

const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// Runs the gateway until a signal stops it or its devices vanish.
pub fn run(config: Config) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the runtime")?
        .block_on(serve(config))
}

async fn serve(config: Config) -> anyhow::Result<()> {
    debug!(?config, "starting");
    let signals = Signals::catch().context("cannot catch signals")?;
    let (control, inbox) = port::control()?;
    let port = Port::attach(&config)?;
    let listener = TcpListener::bind(config.listen).await.map_err(|cause| {
        let address = config.listen;
        anyhow!("cannot listen on {address}: {cause}; choose another address with --listen or admin.listen")
    })?;
    let algorithm = config.relay.default.algorithm.as_ref();
    info!(
        version = env!("CARGO_PKG_VERSION"),
        interface = config.interface,
        algorithm = algorithm.map_or("bypass", |algorithm| algorithm.name()),
        mtu = port.link().mtu,
        offload = port.link().offload,
        admin = %listener.local_addr()?,
        "attached"
    );

    let (overflows, overflows_seen) = watch::channel(Sides::default());
    let watch = Watch::new(&port, control.clone());
    let trouble = spawn("watch", move || follow_interface(watch, &overflows))?;
    let observer = Observer::new(control.clone(), overflows_seen, config.relay.limits);
    let ended = spawn("packets", move || port::run(port, config.relay, inbox))?;
    tokio::spawn(log_lapses(observer.clone()));
    tokio::spawn(admin::serve(listener, observer));
    supervise(&control, signals, config.shutdown_deadline, trouble, ended).await
}

/// Waits for the packet loop to end, and tells it when to.
async fn supervise(
    control: &Control,
    mut signals: Signals,
    deadline: Duration,
    mut trouble: oneshot::Receiver<port::Error>,
    mut ended: oneshot::Receiver<Result<Departure, port::Error>>,
) -> anyhow::Result<()> {
    let mut patience = deadline;
    let mut failure = None;
    let departure = loop {
        tokio::select! {
            departure = &mut ended => break departure.context("the packet loop panicked")??,
            error = &mut trouble, if failure.is_none() => {
                failure = Some(error.map_or_else(|_| anyhow!("the watch panicked"), Into::into));
                control.stop(Duration::ZERO);
            }
            () = signals.stop_requested() => {
                control.stop(patience);
                info!(deadline = ?patience, "stepping aside");
                // Whoever asks twice does not want to wait.
                patience = Duration::ZERO;
            }
        }
    };
    if departure.aborted_flows > 0 {
        warn!(
            flows = departure.aborted_flows,
            "left before every flow had stepped aside; those that owed bytes were reset"
        );
    }
    match failure {
        // The watch also sees the TAPs go when the loop leaves as it was asked to.
        Some(error) if !signals.stopped => Err(error),
        _ => {
            info!("detached");
            Ok(())
        }
    }
}

/// The packet loop does not log, since a full pipe would stop it.
async fn log_lapses(observer: Observer) {
    let mut logged = 0;
    loop {
        tokio::time::sleep(WATCH_INTERVAL).await;
        if let Some(lapses) = observer.lapses().await.filter(|&lapses| lapses > logged) {
            warn!(
                lapses,
                "the packet loop stalled, and traffic went around it"
            );
            logged = lapses;
        }
    }
}

fn follow_interface(mut watch: Watch, overflows: &watch::Sender<Sides<u64>>) -> port::Error {
    loop {
        match watch.check() {
            Ok(counts) => overflows.send_modify(|known| *known = counts),
            Err(error) => return error,
        }
        thread::sleep(WATCH_INTERVAL);
    }
}

/// Runs `work` on a thread of its own. If it panics, the receiver gets an error.
fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> anyhow::Result<oneshot::Receiver<T>> {
    let (sender, receiver) = oneshot::channel();
    thread::Builder::new()
        .name(name.to_owned())
        .spawn(move || drop(sender.send(work())))
        .context("cannot start a thread")?;
    Ok(receiver)
}

struct Signals {
    terminate: Signal,
    interrupt: Signal,
    hangup: Signal,
    stopped: bool,
}

impl Signals {
    fn catch() -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hangup: signal(SignalKind::hangup())?,
            stopped: false,
        })
    }

    async fn stop_requested(&mut self) {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => break,
                _ = self.interrupt.recv() => break,
                // Left uncaught, it would end the process and lose the bytes that flows owe.
                _ = self.hangup.recv() => warn!("ignoring SIGHUP; restart to change the settings"),
            }
        }
        self.stopped = true;
    }
}
