//! The admin server's read-only routes: the status page, metrics, flows, links and probes.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hyper::header::{ALLOW, HOST, HeaderValue};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use hyper::{Method, StatusCode};
use ipnet::IpNet;

use super::http::server::{Handler, JSON, Reply, ok, streamed, text};
use super::http::streaming::PendingResponses;
use super::metrics::{self, PrefixLinks};
use super::ranking::{Filter, Ranking};
use super::snapshot::Snapshotter;
use super::status::{Reporter, page};
use super::{flows, links};
use crate::port::Phase;
use crate::relay::{LinkInfo, Policy};

pub struct Routes {
    pub snapshotter: Snapshotter,
    pub reporter: Reporter,
    pub pending: PendingResponses,
    /// Who may read `/flows` and `/links`, besides loopback.
    pub flows_from: Vec<IpNet>,
}

impl Handler for Routes {
    async fn answer(&self, request: &Parts, client: IpAddr) -> Reply {
        if request.method != Method::GET && request.method != Method::HEAD {
            let mut reply = text(StatusCode::METHOD_NOT_ALLOWED, "this server is read-only");
            let allowed = HeaderValue::from_static("GET, HEAD");
            reply.headers_mut().insert(ALLOW, allowed);
            return reply;
        }
        let reply = self.route(request, client).await;
        let reply = reply.unwrap_or_else(|error| Some(text(StatusCode::BAD_REQUEST, error)));
        let is_stuck = "the packet loop does not answer";
        reply.unwrap_or_else(|| text(StatusCode::SERVICE_UNAVAILABLE, is_stuck))
    }
}

impl Routes {
    /// Fails for bad parameters. `None` if a packet loop does not answer.
    async fn route(&self, request: &Parts, client: IpAddr) -> anyhow::Result<Option<Reply>> {
        const PAGES: &str = "try /, /status, /metrics, /flows, /links, /healthz or /readyz";
        let (query, loops) = (request.uri.query().unwrap_or_default(), &self.snapshotter);
        Ok(match request.uri.path() {
            path if let Some(file) = page::file(path) => Some(file),
            "/status" => {
                let query = serde_urlencoded::from_str(query)?;
                let withheld = self.refusal("addresses", request, client);
                let status = self.reporter.report(&query, withheld).await;
                Some(ok(JSON, serde_json::to_string(&status)? + "\n"))
            }
            "/metrics" => self.metrics().await,
            path @ ("/flows" | "/links") if let Some(why) = self.refusal(path, request, client) => {
                Some(text(StatusCode::FORBIDDEN, why))
            }
            "/flows" => {
                let mut flows = Ranking::<flows::Query>::new(query)?;
                let policy = loops.each_flow(|it| flows.offer(it)).await;
                policy.map(|it| self.listing(flows, &it))
            }
            "/links" => {
                let mut links = Ranking::<links::Query>::new(query)?;
                let policy = loops.each_link(|it| links.offer(it)).await;
                policy.map(|it| self.listing(links, &it))
            }
            "/healthz" => loops.phase().await.map(|_| text(StatusCode::OK, "ok")),
            "/readyz" => loops.phase().await.map(|phase| match phase {
                Phase::Capturing => text(StatusCode::OK, phase),
                _ => text(StatusCode::SERVICE_UNAVAILABLE, phase),
            }),
            _ => Some(text(StatusCode::NOT_FOUND, PAGES)),
        })
    }

    async fn metrics(&self) -> Option<Reply> {
        let (snapshot, links) = (self.snapshotter.snapshot().await?, self.snapshotter.links());
        let mut of_prefixes = BTreeMap::<_, PrefixLinks>::new();
        let add = |link: LinkInfo| {
            if link.id.prefix.is_some() {
                let name = link.id.name.clone();
                of_prefixes.entry(name).or_default().add(&link);
            }
        };
        self.snapshotter.each_link(add).await?;
        let items = snapshot.relay.destinations.len();
        Some(match metrics::render(snapshot, links.await?, of_prefixes) {
            Ok(pieces) => streamed(prometheus::TEXT_FORMAT, self.pending.hold(items, pieces)),
            Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, error),
        })
    }

    fn listing(&self, ranking: Ranking<impl Filter + 'static>, policy: &Policy) -> Reply {
        let (items, json) = ranking.finish(policy.settings());
        streamed(JSON, self.pending.hold(items, json))
    }

    /// Why this client may not see addresses, if it may not.
    fn refusal(&self, page: &str, request: &Parts, client: IpAddr) -> Option<String> {
        let is_allowed =
            client.is_loopback() || self.flows_from.iter().any(|it| it.contains(&client));
        if !is_allowed {
            let why = format!("{client} may not read {page}; add it to admin.flows_from");
            return Some(why);
        }
        let is_renamed = !request.headers.get_all(HOST).iter().all(is_fixed_host);
        is_renamed.then(|| {
            format!("ask for {page} by the gateway's address or as localhost, not by another name")
        })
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
