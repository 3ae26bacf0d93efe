//! `GET /api/backup`.

use std::{sync::Arc, time::Duration};

use axum::{body::Body, extract::State, http::header, response::IntoResponse};
use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use super::Failure;
use crate::{auth::Access, gateway::Gateway};

/// How long a caller may leave the stream unread. It pins old data on the disk meanwhile.
const STALL_TIME: Duration = Duration::from_secs(60);

pub(super) async fn backup(
    State(gateway): State<Arc<Gateway>>,
    access: Access,
) -> Result<impl IntoResponse, Failure> {
    access.require_admin()?;
    let mut pieces = gateway.store.backup();
    let (sender, mut receiver) = mpsc::channel(1);
    // A body is not polled while its socket is full, so it could not time itself out.
    tokio::spawn(async move {
        while let Some(piece) = pieces.next().await {
            if let Err(error) = &piece {
                tracing::error!(%error, "a backup failed");
            }
            if sender.send_timeout(piece, STALL_TIME).await.is_err() {
                return tracing::warn!("gave up a backup that was not read to its end");
            }
        }
    });
    let headers = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::CONTENT_DISPOSITION, "attachment; filename=\"syncmux.backup\""),
        (header::CACHE_CONTROL, "no-store"),
    ];
    let body = Body::from_stream(stream::poll_fn(move |task| receiver.poll_recv(task)));
    Ok((headers, body))
}
