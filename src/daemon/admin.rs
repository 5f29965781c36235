//! The admin server's read-only routes: metrics, flows and probes.

use std::net::IpAddr;

use http_body_util::Either;
use hyper::header::{ALLOW, HOST, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use ipnet::IpNet;
use tokio::net::TcpListener;

use super::flows::Selection;
use super::http::server::{self, Handler, Reply, reply, text};
use super::http::streaming::PendingResponses;
use super::metrics;
use super::snapshot::Snapshotter;
use crate::port::Phase;

struct Routes {
    snapshotter: Snapshotter,
    pending: PendingResponses,
    /// Who may read `/flows`, besides loopback.
    flows_from: Vec<IpNet>,
}

pub async fn serve(listener: TcpListener, snapshotter: Snapshotter, flows_from: Vec<IpNet>) {
    let routes = Routes {
        snapshotter,
        pending: PendingResponses::default(),
        flows_from,
    };
    server::serve(listener, routes).await;
}

impl Handler for Routes {
    async fn answer(&self, request: &Parts, client: IpAddr) -> Reply {
        if request.method != Method::GET && request.method != Method::HEAD {
            let mut reply = text(StatusCode::METHOD_NOT_ALLOWED, "this server is read-only");
            reply
                .headers_mut()
                .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return reply;
        }
        let reply = match request.uri.path() {
            "/metrics" => self.metrics().await,
            "/flows" => self.flows(request, client).await,
            "/healthz" => self
                .snapshotter
                .phase()
                .await
                .map(|_| text(StatusCode::OK, "ok")),
            "/readyz" => self.snapshotter.phase().await.map(readiness),
            _ => Some(text(
                StatusCode::NOT_FOUND,
                "try /metrics, /flows, /healthz or /readyz",
            )),
        };
        reply.unwrap_or_else(|| {
            text(
                StatusCode::SERVICE_UNAVAILABLE,
                "the packet loop does not answer",
            )
        })
    }
}

impl Routes {
    async fn metrics(&self) -> Option<Reply> {
        let snapshot = self.snapshotter.snapshot().await?;
        let items = snapshot.relay.destinations.len();
        let body = match metrics::render(snapshot) {
            Ok(pieces) => self.pending.hold(items, pieces),
            Err(error) => return Some(text(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string())),
        };
        Some(reply(
            StatusCode::OK,
            prometheus::TEXT_FORMAT,
            Either::Right(body),
        ))
    }

    async fn flows(&self, request: &Parts, client: IpAddr) -> Option<Reply> {
        if !client.is_loopback() && !self.flows_from.iter().any(|net| net.contains(&client)) {
            let why = format!("{client} may not read /flows; add it to admin.flows_from");
            return Some(text(StatusCode::FORBIDDEN, &why));
        }
        if !request.headers.get_all(HOST).iter().all(is_fixed_host) {
            let why =
                "ask for /flows by the gateway's address or as localhost, not by another name";
            return Some(text(StatusCode::FORBIDDEN, why));
        }
        let mut selection = match Selection::new(request.uri.query().unwrap_or_default()) {
            Ok(selection) => selection,
            Err(error) => return Some(text(StatusCode::BAD_REQUEST, &error.to_string())),
        };
        self.snapshotter
            .each_flow(|flow| selection.offer(flow))
            .await?;
        let (items, json) = selection.finish();
        let body = self.pending.hold(items, json);
        Some(reply(
            StatusCode::OK,
            "application/json",
            Either::Right(body),
        ))
    }
}

/// A web page could point its own name at this server, and then read it through a browser that is
/// allowed to. It cannot do that with an address, or with `localhost`.
fn is_fixed_host(header: &HeaderValue) -> bool {
    Authority::try_from(header.as_bytes()).is_ok_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    })
}

fn readiness(phase: Phase) -> Reply {
    let status = match phase {
        Phase::Capturing => StatusCode::OK,
        _ => StatusCode::SERVICE_UNAVAILABLE,
    };
    text(status, &phase.to_string())
}
