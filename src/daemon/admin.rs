//! The read-only HTTP server for metrics and probes.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::Bytes;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::metrics;
use super::observer::Observer;
use crate::port::Phase;

const MOST_CONNECTIONS: usize = 64;
const LARGEST_REQUEST: usize = 16 * 1024;
/// Each connection carries one request, and gets this long for all of it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

type Reply = Response<Full<Bytes>>;

pub async fn serve(listener: TcpListener, observer: Observer) {
    let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, _)) = listener.accept().await else {
            // Out of descriptors, most likely: trying again at once would spin.
            sleep(ACCEPT_RETRY).await;
            continue;
        };
        open.retain(|connection| !connection.is_finished());
        // The oldest makes way, so that idle clients cannot lock a health probe out.
        if open.len() >= MOST_CONNECTIONS
            && let Some(oldest) = open.pop_front()
        {
            oldest.abort();
        }
        open.push_back(tokio::spawn(converse(stream, observer.clone())));
        // Lets the new connection be read, and the aborted one be closed, before the next comes.
        tokio::task::yield_now().await;
    }
}

async fn converse(stream: TcpStream, observer: Observer) {
    let observer = &observer;
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(answer(request.method(), request.uri().path(), observer).await)
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(LARGEST_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    if let Ok(Err(error)) = timeout(CONNECTION_TIME, connection).await {
        tracing::debug!(%error, "an admin connection failed");
    }
}

async fn answer(method: &Method, path: &str, observer: &Observer) -> Reply {
    if method != Method::GET && method != Method::HEAD {
        let mut reply = text(StatusCode::METHOD_NOT_ALLOWED, "this server is read-only");
        reply
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return reply;
    }
    let reply = match path {
        "/metrics" => observer
            .snapshot()
            .await
            .map(|snapshot| exposition(&snapshot)),
        "/healthz" => observer.phase().await.map(|_| text(StatusCode::OK, "ok")),
        "/readyz" => observer.phase().await.map(readiness),
        _ => Some(text(
            StatusCode::NOT_FOUND,
            "try /metrics, /healthz or /readyz",
        )),
    };
    reply.unwrap_or_else(|| {
        text(
            StatusCode::SERVICE_UNAVAILABLE,
            "the packet loop does not answer",
        )
    })
}

fn exposition(snapshot: &metrics::Snapshot) -> Reply {
    match metrics::render(snapshot) {
        Ok(body) => reply(StatusCode::OK, prometheus::TEXT_FORMAT, body),
        Err(error) => text(StatusCode::INTERNAL_SERVER_ERROR, &error.to_string()),
    }
}

fn readiness(phase: Phase) -> Reply {
    match phase {
        Phase::Capturing => text(StatusCode::OK, "ready"),
        Phase::Lapsed => text(StatusCode::SERVICE_UNAVAILABLE, "not capturing"),
        Phase::Down => text(StatusCode::SERVICE_UNAVAILABLE, "the interface is down"),
        Phase::Detached => text(StatusCode::SERVICE_UNAVAILABLE, "waiting for the interface"),
        Phase::Draining => text(StatusCode::SERVICE_UNAVAILABLE, "stepping aside"),
    }
}

fn text(status: StatusCode, line: &str) -> Reply {
    reply(status, "text/plain; charset=utf-8", format!("{line}\n"))
}

fn reply(status: StatusCode, content_type: &'static str, body: String) -> Reply {
    let mut reply = Response::new(Full::from(body));
    *reply.status_mut() = status;
    reply
        .headers_mut()
        .insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    reply
}
