//! The accept loop, which limits the number of connections and the time and memory of each.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{Either, Full};
use hyper::body::Bytes;
use hyper::header::{CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use hyper::http::request::Parts;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Response, StatusCode};
use hyper_util::rt::TokioIo;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::streaming::StreamedBody;

const MOST_CONNECTIONS: usize = 64;
const LARGEST_REQUEST: usize = 16 * 1024;
/// Each connection carries one request, and gets this long for all of it.
const CONNECTION_TIME: Duration = Duration::from_secs(10);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

pub const JSON: &str = "application/json";

type Body = Either<Full<Bytes>, StreamedBody>;
pub type Reply = Response<Body>;

pub trait Handler: Send + Sync + 'static {
    fn answer(&self, request: &Parts, client: IpAddr) -> impl Future<Output = Reply> + Send;
}

pub async fn serve(listener: TcpListener, handler: impl Handler) {
    let handler = Arc::new(handler);
    let mut open: VecDeque<JoinHandle<()>> = VecDeque::new();
    loop {
        let Ok((stream, client)) = listener.accept().await else {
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
        let served = serve_connection(stream, client.ip().to_canonical(), Arc::clone(&handler));
        open.push_back(tokio::spawn(served));
        // Lets the new connection be read, and the aborted one be closed, before the next comes.
        tokio::task::yield_now().await;
    }
}

async fn serve_connection(stream: TcpStream, client: IpAddr, handler: Arc<impl Handler>) {
    let handler = &handler;
    let service = service_fn(|request| async move {
        Ok::<_, Infallible>(handler.answer(&request.into_parts().0, client).await)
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

pub fn text(status: StatusCode, line: impl std::fmt::Display) -> Reply {
    let mut reply = ok("text/plain; charset=utf-8", format!("{line}\n"));
    *reply.status_mut() = status;
    reply
}

pub fn ok(content_type: &'static str, body: impl Into<Bytes>) -> Reply {
    reply(content_type, Either::Left(Full::new(body.into())))
}

pub fn streamed(content_type: &'static str, body: StreamedBody) -> Reply {
    reply(content_type, Either::Right(body))
}

fn reply(content_type: &'static str, body: Body) -> Reply {
    let mut reply = Response::new(body);
    let headers = reply.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    reply
}
