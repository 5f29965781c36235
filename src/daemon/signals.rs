//! The signals that stop the gateway, and the one that reloads its settings.

use std::sync::mpsc;

use tokio::signal::unix::{Signal, SignalKind, signal};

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
    reload: mpsc::SyncSender<()>,
}

impl Signals {
    pub fn catch(reload: mpsc::SyncSender<()>) -> std::io::Result<Self> {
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
                _ = self.hangup.recv() => self.reload.try_send(()).unwrap_or_default(),
            }
        }
    }
}
