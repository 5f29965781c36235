//! Tells systemd that the gateway has started, what it is doing, and that it still runs (`sd_notify`).

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::debug;

use super::snapshot::Snapshotter;

/// How often the packet loops are asked, unless the watchdog needs it more often.
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
/// Reports within the watchdog's timeout. systemd asks for two, and a busy loop may answer late.
const REPORTS_PER_TIMEOUT: u32 = 4;

pub fn is_listening() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

/// The start is over once the packet loops answer, even if they wait for the interface, since the
/// boot must not wait for that. The watchdog is fed only while all of them answer.
pub async fn keep_informed(snapshotter: Snapshotter) {
    let timeout = sd_notify::watchdog_enabled().unwrap_or(Duration::MAX);
    let interval = REPORT_INTERVAL.min(timeout / REPORTS_PER_TIMEOUT);
    let mut told = None;
    while is_listening() {
        if let Some(phase) = snapshotter.phase().await {
            let status = phase.to_string();
            let changes = [
                told.is_none().then_some(NotifyState::Ready),
                (told != Some(phase)).then_some(NotifyState::Status(&status)),
                Some(NotifyState::Watchdog),
            ];
            tell(&Vec::from_iter(changes.into_iter().flatten()));
            told = Some(phase);
        }
        tokio::time::sleep(interval).await;
    }
}

pub fn announce_stop() {
    tell(&[NotifyState::Stopping]);
}

fn tell(changes: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(changes) {
        debug!(%error, "cannot reach the service manager");
    }
}
