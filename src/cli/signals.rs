//! The signals that the gateway answers.

use std::io;

use futures_util::{Stream, stream};

/// Starts listening at once, and yields on each SIGTERM or SIGINT.
#[cfg(unix)]
pub(super) fn stop_requests() -> io::Result<impl Stream<Item = ()> + Unpin> {
    use tokio::signal::unix::{SignalKind, signal};

    /// A file has reached `ulimit -f`. Unhandled, it kills the process; handled, the write fails
    /// as on a full disk. The number is the same on Linux, macOS and the BSDs.
    const SIGXFSZ: i32 = 25;

    drop(signal(SignalKind::from_raw(SIGXFSZ))?);
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(stream::select(
        stream::poll_fn(move |task| terminate.poll_recv(task)),
        stream::poll_fn(move |task| interrupt.poll_recv(task)),
    ))
}

/// Starts listening at once, and yields on each Ctrl-C.
#[cfg(windows)]
pub(super) fn stop_requests() -> io::Result<impl Stream<Item = ()> + Unpin> {
    let mut interrupt = tokio::signal::windows::ctrl_c()?;
    Ok(stream::poll_fn(move |task| interrupt.poll_recv(task)))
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
