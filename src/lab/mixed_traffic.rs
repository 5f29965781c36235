//! A gateway under mixed traffic, whose metrics can be scraped from outside its namespace.

use std::net::{IpAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use http_body_util::Either;
use hyper::StatusCode;
use hyper::http::request::Parts;

use super::gateway::Gateway;
use super::host::Family;
use super::state_directory::StateDirectory;
use super::testbed::Testbed;
use super::traffic::{Load, Transfer};
use crate::daemon::http;
use crate::daemon::http::server::{self, Handler, Reply, reply, text};
use crate::units::Size;

/// Each is a destination's algorithm, and its name too.
const ALGORITHMS: [&str; 4] = ["areno", "aira", "mr-aimd", "taimd"];
/// One more destination has a control group, and gets many transfers of these sizes.
const CONTROLLED: &str = "name = \"auto\"\nalgorithm = \"auto\"\ncontrol = \"30%\"";
const SIZES: [Size; 3] = [
    Size::from_bytes(50_000),
    Size::from_bytes(500_000),
    Size::from_bytes(2_000_000),
];
const TRANSFER_MILLISECONDS: std::ops::Range<u64> = 5_000..40_000;
const PAUSE_MILLISECONDS: std::ops::Range<u64> = 0..10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct MixedTraffic<'a> {
    bed: &'a Testbed,
    gateway: Arc<Gateway>,
    /// On the server: one port for each destination.
    services: Vec<TcpListener>,
    controlled: TcpListener,
    _state: StateDirectory,
}

impl<'a> MixedTraffic<'a> {
    /// Starts `binary` as the testbed's gateway.
    pub fn open(bed: &'a Testbed, binary: &Path) -> Result<Self> {
        let state = StateDirectory::default();
        let mut tables = state.table();
        let mut serve = |keys: &str| -> Result<_> {
            let service = bed.server.listen(Family::V4)?;
            let address = service.local_addr()?;
            let (host, port) = (address.ip(), address.port());
            tables +=
                &format!("[[destination]]\n{keys}\nprefixes = [\"{host}\"]\nports = [{port}]\n");
            Ok(service)
        };
        let named = |name| serve(&format!("name = {name:?}\nalgorithm = {name:?}"));
        let services = ALGORITHMS.into_iter().map(named).collect::<Result<_>>()?;
        let controlled = serve(CONTROLLED)?;
        Ok(Self {
            bed,
            gateway: Arc::new(bed.start_gateway(binary, &tables)?),
            services,
            controlled,
            _state: state,
        })
    }

    /// Keeps the traffic going for `time`, serves `listener` meanwhile, and returns what arrived.
    pub fn run(&self, listener: &TcpListener, time: Duration) -> Result<Size> {
        let end = Instant::now() + time;
        listener.set_nonblocking(true)?;
        thread::scope(|scope| {
            let start = |service| scope.spawn(move || self.keep_sending(service, end));
            let mut senders: Vec<_> = self.services.iter().map(start).collect();
            senders.push(scope.spawn(|| self.send_files(end)));
            http::block_on(async {
                let listener = tokio::net::TcpListener::from_std(listener.try_clone()?)?;
                let proxy = AdminProxy(Arc::clone(&self.gateway));
                tokio::spawn(server::serve(listener, proxy));
                while !senders.iter().all(|sender| sender.is_finished()) {
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                Ok(())
            })?;
            let mut bytes = 0;
            for sender in senders {
                let sent = sender.join();
                bytes += sent.map_err(|_| anyhow!("a traffic thread panicked"))??;
            }
            Ok(Size::from_bytes(bytes))
        })
    }

    /// Transfers come and go at random, so that the flows' shares keep changing.
    fn keep_sending(&self, service: &TcpListener, end: Instant) -> Result<u64> {
        let left = || end.saturating_duration_since(Instant::now());
        let draw = |range| Duration::from_millis(fastrand::u64(range)).min(left());
        let mut bytes = 0;
        while !left().is_zero() {
            bytes += self.send(service, Load::Time(draw(TRANSFER_MILLISECONDS)))?;
            thread::sleep(draw(PAUSE_MILLISECONDS));
        }
        Ok(bytes)
    }

    fn send_files(&self, end: Instant) -> Result<u64> {
        let sizes = SIZES
            .into_iter()
            .cycle()
            .take_while(|_| Instant::now() < end);
        sizes
            .map(|size| self.send(&self.controlled, Load::Bytes(size)))
            .sum()
    }

    /// On a new connection. Returns the bytes that arrived.
    fn send(&self, service: &TcpListener, load: Load) -> Result<u64> {
        let from = self.bed.client.connect(service.local_addr()?)?;
        let (to, _) = service.accept().context("the handshake did not finish")?;
        let transfer = Transfer::start(&from, &to, load, fastrand::u64(..))?;
        Ok(transfer.finish()?.size.bytes())
    }
}

/// Passes requests on to the gateway's admin server, which listens inside the namespace.
struct AdminProxy(Arc<Gateway>);

impl Handler for AdminProxy {
    async fn answer(&self, request: &Parts, _: IpAddr) -> Reply {
        let page @ ("/metrics" | "/readyz") = request.uri.path() else {
            return text(StatusCode::NOT_FOUND, "try /metrics or /readyz");
        };
        match self.0.fetch(page).await {
            Ok(body) => reply(
                StatusCode::OK,
                prometheus::TEXT_FORMAT,
                Either::Left(body.into()),
            ),
            Err(error) => text(StatusCode::SERVICE_UNAVAILABLE, &format!("{error:#}")),
        }
    }
}
