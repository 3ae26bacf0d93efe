//! The signals that the gateway answers.

use std::io;

use futures_util::{Stream, stream};

/// Starts listening at once, and resolves on SIGTERM or SIGINT.
#[cfg(unix)]
pub(super) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};

    /// A file has reached `ulimit -f`. Unhandled, it kills the process; handled, the write fails
    /// as on a full disk. The number is the same on Linux, macOS and the BSDs.
    const SIGXFSZ: i32 = 25;

    drop(signal(SignalKind::from_raw(SIGXFSZ))?);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Starts listening at once, and resolves on Ctrl-C.
#[cfg(windows)]
pub(super) fn stop_requested() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(async move { interrupt.recv().await.unwrap_or_default() })
}

/// Starts listening at once, and yields on each SIGHUP, which from now on ends the process no more.
#[cfg(unix)]
pub(super) fn reload_requests() -> io::Result<impl Stream<Item = ()> + Unpin> {
    use tokio::signal::unix::{SignalKind, signal};

    let mut hang_up = signal(SignalKind::hangup())?;
    Ok(stream::poll_fn(move |task| hang_up.poll_recv(task)))
}

/// Windows has no such signal.
#[cfg(windows)]
pub(super) fn reload_requests() -> io::Result<impl Stream<Item = ()> + Unpin> {
    Ok(stream::pending())
}
