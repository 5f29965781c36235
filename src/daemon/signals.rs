//! The signals that stop the gateway, and the one that reloads its settings.

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::reload;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Stop,
    /// A stop after which another gateway will follow.
    Restart,
}

/// The requests to stop. Those to reload go to `reload`.
pub fn catch(
    reload: mpsc::Sender<reload::Request>,
) -> std::io::Result<mpsc::UnboundedReceiver<Request>> {
    let (stop, requests) = mpsc::unbounded_channel();
    for (kind, request) in [
        (SignalKind::terminate(), Some(Request::Stop)),
        (SignalKind::interrupt(), Some(Request::Stop)),
        (SignalKind::user_defined2(), Some(Request::Restart)),
        (SignalKind::hangup(), None),
    ] {
        let (mut caught, stop, reload) = (signal(kind)?, stop.clone(), reload.clone());
        tokio::spawn(async move {
            while caught.recv().await.is_some() {
                match request {
                    Some(request) => drop(stop.send(request)),
                    None => drop(reload.try_send(None)),
                }
            }
        });
    }
    Ok(requests)
}
