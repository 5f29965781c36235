//! The admin server's read-only routes: the status page, metrics, flows, links and probes.

use std::net::IpAddr;

use http_body_util::Either;
use hyper::header::{ALLOW, HOST, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use ipnet::IpNet;
use tokio::net::TcpListener;

use super::http::server::{self, Handler, Reply, reply, text};
use super::http::streaming::PendingResponses;
use super::snapshot::Snapshotter;
use super::status::{self, Reporter, page};
use super::{flows, links, metrics};
use crate::port::Phase;

struct Routes {
    snapshotter: Snapshotter,
    reporter: Reporter,
    pending: PendingResponses,
    /// Who may read `/flows` and `/links`, besides loopback.
    flows_from: Vec<IpNet>,
}

pub async fn serve(
    listener: TcpListener,
    snapshotter: Snapshotter,
    reporter: Reporter,
    flows_from: Vec<IpNet>,
) {
    let routes = Routes {
        snapshotter,
        reporter,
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
        let query = request.uri.query().unwrap_or_default();
        let reply = match request.uri.path() {
            path if let Some(file) = page::file(path) => Some(file),
            "/status" => Some(
                self.status(query, self.refusal("addresses", request, client))
                    .await,
            ),
            "/metrics" => self.metrics().await,
            path @ ("/flows" | "/links") if let Some(why) = self.refusal(path, request, client) => {
                Some(text(StatusCode::FORBIDDEN, &why))
            }
            "/flows" => self.flows(query).await,
            "/links" => self.links(query).await,
            "/healthz" => self
                .snapshotter
                .phase()
                .await
                .map(|_| text(StatusCode::OK, "ok")),
            "/readyz" => self.snapshotter.phase().await.map(readiness),
            _ => Some(text(
                StatusCode::NOT_FOUND,
                "try /, /status, /metrics, /flows, /links, /healthz or /readyz",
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
        let (links, mut prefix_links) = (
            self.snapshotter.links().await?,
            metrics::PrefixLinks::default(),
        );
        self.snapshotter
            .each_link(|it| prefix_links.add(it))
            .await?;
        let body = match metrics::render(snapshot, &links, &prefix_links) {
            Ok(pieces) => self.pending.hold(items, pieces),
            Err(error) => return Some(text(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string())),
        };
        Some(reply(
            StatusCode::OK,
            prometheus::TEXT_FORMAT,
            Either::Right(body),
        ))
    }

    /// Why this client may not see addresses, if it may not.
    fn refusal(&self, page: &str, request: &Parts, client: IpAddr) -> Option<String> {
        if !client.is_loopback() && !self.flows_from.iter().any(|net| net.contains(&client)) {
            return Some(format!(
                "{client} may not read {page}; add it to admin.flows_from"
            ));
        }
        let is_renamed = !request.headers.get_all(HOST).iter().all(is_fixed_host);
        is_renamed.then(|| {
            format!("ask for {page} by the gateway's address or as localhost, not by another name")
        })
    }

    /// With a `refusal` it has no addresses.
    async fn status(&self, query: &str, refusal: Option<String>) -> Reply {
        match serde_urlencoded::from_str::<status::Query>(query) {
            Ok(query) => {
                let status = self.reporter.report(&query, refusal).await;
                let json = serde_json::to_string(&status).unwrap_or_default() + "\n";
                reply(
                    StatusCode::OK,
                    "application/json",
                    Either::Left(json.into()),
                )
            }
            Err(error) => text(StatusCode::BAD_REQUEST, &error.to_string()),
        }
    }

    async fn flows(&self, query: &str) -> Option<Reply> {
        let mut selection = match flows::Selection::new(query) {
            Ok(selection) => selection,
            Err(error) => return Some(text(StatusCode::BAD_REQUEST, &error.to_string())),
        };
        self.snapshotter.each_flow(|it| selection.offer(it)).await?;
        Some(self.listing(selection.finish(self.snapshotter.policy().await?.settings())))
    }

    async fn links(&self, query: &str) -> Option<Reply> {
        let mut selection = match links::Selection::new(query) {
            Ok(selection) => selection,
            Err(error) => return Some(text(StatusCode::BAD_REQUEST, &error.to_string())),
        };
        self.snapshotter.each_link(|it| selection.offer(it)).await?;
        Some(self.listing(selection.finish(self.snapshotter.policy().await?.settings())))
    }

    fn listing(
        &self,
        (items, json): (usize, impl Iterator<Item = String> + Send + 'static),
    ) -> Reply {
        let body = Either::Right(self.pending.hold(items, json));
        reply(StatusCode::OK, "application/json", body)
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
