//! The running gateway: start-up, signals and the admin server, around the packet loop.

mod admin;
pub mod flows;
pub mod http;
pub mod links;
pub mod logging;
pub mod metrics;
mod panics;
pub mod ranking;
pub mod reload;
pub mod reload_socket;
pub mod service_manager;
mod signals;
mod snapshot;
mod state_saver;
pub mod status;
mod warnings;

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{debug, info, warn};

use crate::config::{Config, Shutdown, Source};
use crate::port::state::State;
use crate::port::{
    self, BypassList, Control, ExitReport, InterfaceMonitor, Port, Worker, WorkerSetup,
};
use crate::relay::Policy;
use crate::wire::Sides;
use panics::PanicLog;
use reload::Reloader;
use signals::Request;
use snapshot::{Reloads, Snapshotter};
use state_saver::StateSaver;

const PACKET_THREAD: &str = "packets";
/// About as long as a link remembers its packets.
const TIDYING_INTERVAL: Duration = Duration::from_secs(10);

/// What a start does without its interface.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum IfMissing {
    Fail,
    Wait,
}

/// Runs the gateway until a signal stops it. `config` is what `source` gave.
pub fn run(source: Source, config: Config, if_missing: IfMissing) -> anyhow::Result<()> {
    http::block_on(serve(source, config, if_missing))
}

async fn serve(source: Source, config: Config, if_missing: IfMissing) -> anyhow::Result<()> {
    debug!(?config, "starting");
    // A request that waits covers all later signals, since the file is read after them.
    let (reload, reload_requests) = mpsc::channel(1);
    let signals = signals::catch(reload.clone()).context("cannot catch signals")?;
    let (control, inboxes) = port::control(config.port.workers)?;
    let port = match Port::attach(&config.interface, &config.port) {
        Err(cause @ port::Error::NoInterface { .. }) if if_missing == IfMissing::Wait => {
            warn!(%cause, "waiting for the interface");
            None
        }
        outcome => Some(outcome?),
    };
    let policy = Arc::new(Policy::new(config.relay.clone()));
    let listener = TcpListener::bind(config.listen).await.map_err(|cause| {
        let address = config.listen;
        anyhow!("cannot listen on {address}: {cause}; choose another address with --listen or admin.listen")
    })?;
    let admin = listener.local_addr()?;
    reload_socket::serve(admin, reload);
    let setup = WorkerSetup {
        origin: Instant::now(),
        policy: Arc::clone(&policy),
        host_cache: Arc::default(),
        batch_reads: config.port.batch_reads,
    };
    let directory = config.state_directory.as_deref();
    let mut state = directory.map(|path| State::open(path, &config, setup.origin));
    let inherits_flows = state.as_ref().is_some_and(State::owes_bytes);
    let bypass_list = BypassList::new(port.as_ref(), policy, control.clone(), inherits_flows)?;
    let keep =
        |state: &mut State| StateSaver::start(state, &config.interface, &setup, &bypass_list);
    let state_saver = state.as_mut().map(keep).transpose()?;
    log_start(&config, port.as_ref(), admin);

    let (overflows, overflows_seen) = watch::channel(Sides::default());
    let watch =
        InterfaceMonitor::new(port.as_ref(), &config, control.clone(), bypass_list.clone())?;
    let report = move |counts| overflows.send_modify(|known| *known = counts);
    spawn("watch", move || watch.run(report))?;
    let (reloads, reloads_seen) = watch::channel(Reloads::default());
    let snapshotter = Snapshotter::new(&control, &config.interface, overflows_seen, reloads_seen);
    let panics = PanicLog::intercept(PACKET_THREAD);
    let workers = Worker::all(port, setup, state, &control, inboxes).into_iter();
    let loops = workers.map(|worker| spawn(PACKET_THREAD, move || port::run(worker)));
    let ended = all_ended(loops.collect::<Result<_, _>>()?);
    tokio::spawn(warnings::keep_logging(snapshotter.clone()));
    tokio::spawn(service_manager::keep_informed(snapshotter.clone()));
    tokio::spawn(keep_tidying_links(snapshotter.clone()));
    let routes = admin::Routes {
        reporter: status::Reporter::start(snapshotter.clone(), &config.interface),
        snapshotter,
        pending: Default::default(),
        flows_from: config.flows_from.clone(),
    };
    tokio::spawn(http::server::serve(listener, routes));
    tokio::spawn(logging::keep_reporting_drops());
    tokio::spawn(panics.clone().keep_logging());
    let (shutdown, shutdown_seen) = watch::channel(config.shutdown);
    let reloader = Reloader {
        source,
        started: config,
        bypass_list,
        shutdown,
        counts: reloads,
    };
    spawn("reload", move || reloader.run(reload_requests))?;
    let outcome = supervise(&control, signals, shutdown_seen, ended).await;
    panics.log();
    if let Some(state_saver) = state_saver {
        state_saver.finish(outcome.as_ref().is_ok_and(|it| it.handed_over_flows > 0));
    }
    outcome.map(|_| info!("detached"))
}

fn log_start(config: &Config, port: Option<&Port>, admin: SocketAddr) {
    let algorithm = config.relay.default.algorithm.as_ref();
    let link = port.map(Port::link);
    info!(
        version = env!("CARGO_PKG_VERSION"),
        interface = config.interface,
        algorithm = algorithm.map_or("bypass", |algorithm| algorithm.name()),
        destinations = config.relay.destinations.len(),
        workers = config.port.workers,
        mtu = link.map(|it| it.mtu),
        offload = link.map(|it| it.offload),
        %admin,
        "{}",
        link.map_or("started", |_| "attached")
    );
}

/// An idle link has no timer. It frees its memory, and is at last forgotten, when it is looked at.
async fn keep_tidying_links(snapshotter: Snapshotter) {
    loop {
        tokio::time::sleep(TIDYING_INTERVAL).await;
        snapshotter.each_link(drop).await;
    }
}

/// A loop that fails stops the others, which are given the time to reset what they owe.
async fn all_ended(
    loops: Vec<oneshot::Receiver<Result<ExitReport, port::Error>>>,
) -> anyhow::Result<ExitReport> {
    let mut outcomes = Vec::new();
    for ended in loops {
        outcomes.push(ended.await.context("the packet loop panicked"));
    }
    let add = |all, outcome: anyhow::Result<Result<_, _>>| Ok(all + outcome??);
    outcomes.into_iter().try_fold(ExitReport::default(), add)
}

/// Waits for the packet loops to end, and tells them when to.
async fn supervise(
    control: &Control,
    mut stops: mpsc::UnboundedReceiver<Request>,
    shutdown: watch::Receiver<Shutdown>,
    ended: impl Future<Output = anyhow::Result<ExitReport>>,
) -> anyhow::Result<ExitReport> {
    let mut ended = std::pin::pin!(ended);
    let mut asked_before = false;
    let report = loop {
        tokio::select! {
            report = &mut ended => break report?,
            Some(request) = stops.recv() => {
                let mut shutdown = *shutdown.borrow();
                shutdown.successor |= request == Request::Restart;
                // Whoever asks twice does not want to wait.
                if std::mem::replace(&mut asked_before, true) {
                    shutdown.deadline = Duration::ZERO;
                }
                control.stop(shutdown);
                service_manager::announce_stop();
                info!(deadline = ?shutdown.deadline, "stepping aside");
            }
        }
    };
    if let flows @ 1.. = report.aborted_flows {
        let what = "left before every flow had stepped aside";
        warn!(flows, "{what}; those that owed bytes were reset");
    }
    if let flows @ 1.. = report.handed_over_flows {
        info!(flows, "left owed bytes for the next gateway");
    }
    Ok(report)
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
