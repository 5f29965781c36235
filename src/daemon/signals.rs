//! The signals that stop the gateway, and the one that reloads its settings.

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;

use super::reload;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Request {
    Stop,
    /// A stop after which another gateway will follow.
    Restart,
}

pub struct Signals {
    terminate: Signal,
    interrupt: Signal,
    restart: Signal,
    hangup: Signal,
    reload: mpsc::Sender<reload::Request>,
}

impl Signals {
    pub fn catch(reload: mpsc::Sender<reload::Request>) -> std::io::Result<Self> {
        Ok(Self {
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            restart: signal(SignalKind::user_defined2())?,
            hangup: signal(SignalKind::hangup())?,
            reload,
        })
    }

    /// Passes on the requests to reload that come meanwhile.
    pub async fn stop_requested(&mut self) -> Request {
        loop {
            tokio::select! {
                _ = self.terminate.recv() => break Request::Stop,
                _ = self.interrupt.recv() => break Request::Stop,
                _ = self.restart.recv() => break Request::Restart,
                _ = self.hangup.recv() => self.reload.try_send(None).unwrap_or_default(),
            }
        }
    }
}
