//! A gateway under mixed traffic, whose status page and metrics can be read from outside its namespace.

use std::net::{IpAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hyper::StatusCode;
use hyper::http::request::Parts;

use super::gateway::{Gateway, StateDirectory};
use super::host::Family;
use super::joined;
use super::testbed::Testbed;
use super::traffic::{Load, Transfer};
use crate::daemon::http;
use crate::daemon::http::server::{self, Handler, Reply, text};
use crate::daemon::status::page;
use crate::units::Size;
use crate::wire::{Side, Sides};

/// Each is a destination's algorithm, and its name too.
const ALGORITHMS: [&str; 4] = ["areno", "aira", "mr-aimd", "taimd"];
/// One more destination has a control group, and gets many transfers of these sizes in each direction.
const CONTROLLED: &str = "name = \"auto\"\nalgorithm = \"auto\"\ncontrol = \"30%\"\nlink = \"uplink\"\nmanage_downloads = true";
const SIZES: [Size; 3] = [
    Size::from_bytes(50_000),
    Size::from_bytes(500_000),
    Size::from_bytes(2_000_000),
];
const FILE_SENDERS: usize = 4;
/// A video call: so many bytes of UDP at this interval.
const CALL: (usize, Duration) = (1200, Duration::from_millis(5));
const TRANSFER_MILLISECONDS: std::ops::Range<u64> = 5_000..40_000;
const PAUSE_MILLISECONDS: std::ops::Range<u64> = 0..10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Starts `binary` as the testbed's gateway, and keeps the traffic going for `time`. It serves
/// `listener` meanwhile, and returns what arrived.
pub fn run(bed: &Testbed, binary: &Path, listener: &TcpListener, time: Duration) -> Result<Size> {
    let state = StateDirectory::default();
    let mut tables = state.table();
    let mut serve = |keys: &str, count| -> Result<Vec<_>> {
        let listen = |_| bed.server.listen(Family::V4);
        let services = (0..count).map(listen).collect::<Result<Vec<_>>>()?;
        let ports = services.iter().map(|it| Ok(it.local_addr()?.port()));
        let ports = ports.collect::<Result<Vec<_>>>()?;
        let host = bed.server.address(Family::V4);
        tables += &format!("[[destination]]\n{keys}\nprefixes = [\"{host}\"]\nports = {ports:?}\n");
        Ok(services)
    };
    let mut services = Vec::new();
    for name in ALGORITHMS {
        services.extend(serve(&format!("name = {name:?}\nalgorithm = {name:?}"), 1)?);
    }
    let controlled = serve(CONTROLLED, FILE_SENDERS)?;
    let gateway = Arc::new(bed.start_gateway(binary, &tables)?);
    let end = Instant::now() + time;
    listener.set_nonblocking(true)?;
    thread::scope(|scope| {
        let start = |service| scope.spawn(move || keep_sending(bed, service, end));
        let mut senders: Vec<_> = services.iter().map(start).collect();
        for (service, source) in controlled.iter().zip(Side::BOTH.into_iter().cycle()) {
            senders.push(scope.spawn(move || send_files(bed, service, source, end)));
        }
        senders.push(scope.spawn(|| call(bed, end).map(|()| 0)));
        http::block_on(async {
            let listener = tokio::net::TcpListener::from_std(listener.try_clone()?)?;
            let proxy = AdminProxy(Arc::clone(&gateway));
            tokio::spawn(server::serve(listener, proxy));
            while !senders.iter().all(|sender| sender.is_finished()) {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
            Ok(())
        })?;
        let sent = senders.into_iter().map(|sender| joined(sender.join()));
        sent.sum::<Result<_>>().map(Size::from_bytes)
    })
}

/// Transfers come and go at random, so that the flows' shares keep changing.
fn keep_sending(bed: &Testbed, service: &TcpListener, end: Instant) -> Result<u64> {
    let left = || end.saturating_duration_since(Instant::now());
    let draw = |range| Duration::from_millis(fastrand::u64(range)).min(left());
    let mut bytes = 0;
    while !left().is_zero() {
        bytes += send(
            bed,
            service,
            Side::Lan,
            Load::Time(draw(TRANSFER_MILLISECONDS)),
        )?;
        thread::sleep(draw(PAUSE_MILLISECONDS));
    }
    Ok(bytes)
}

fn send_files(bed: &Testbed, service: &TcpListener, source: Side, end: Instant) -> Result<u64> {
    let sizes = SIZES.into_iter().cycle();
    let loads = sizes.take_while(|_| Instant::now() < end).map(Load::Bytes);
    loads.map(|load| send(bed, service, source, load)).sum()
}

fn call(bed: &Testbed, end: Instant) -> Result<()> {
    let (near, far) = (bed.client.bind_udp()?, bed.server.bind_udp()?);
    while Instant::now() < end {
        near.send_to(&[0; CALL.0], far.local_addr()?)?;
        thread::sleep(CALL.1);
    }
    Ok(())
}

/// On a new connection, from the host on the `source` side. Returns the bytes that arrived.
fn send(bed: &Testbed, service: &TcpListener, source: Side, load: Load) -> Result<u64> {
    let lan = bed.client.connect(service.local_addr()?)?;
    let (wan, _) = service.accept().context("the handshake did not finish")?;
    let ends = Sides { lan, wan };
    let (from, to) = (&ends[source], &ends[source.other()]);
    let transfer = Transfer::start(from, to, load, fastrand::u64(..))?;
    Ok(transfer.finish()?.bytes())
}

/// Passes requests on to the gateway's admin server, which listens inside the namespace.
struct AdminProxy(Arc<Gateway>);

impl Handler for AdminProxy {
    async fn answer(&self, request: &Parts, _: IpAddr) -> Reply {
        let content_type = match request.uri.path() {
            path if let Some(file) = page::file(path) => return file,
            "/status" => server::JSON,
            "/metrics" | "/readyz" => prometheus::TEXT_FORMAT,
            _ => return text(StatusCode::NOT_FOUND, "try /, /status, /metrics or /readyz"),
        };
        let target = request.uri.path_and_query().map_or("", |it| it.as_str());
        match self.0.fetch(target).await {
            Ok(body) => server::ok(content_type, body),
            Err(error) => text(StatusCode::SERVICE_UNAVAILABLE, format!("{error:#}")),
        }
    }
}
