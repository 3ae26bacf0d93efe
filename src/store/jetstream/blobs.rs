//! Blobs: their parts, and then a small message that names the parts.

use std::collections::BTreeSet;

use bytes::Bytes;

use super::{
    JetStream,
    message::{Body, decode_blob, encode_blob},
};
use crate::store::StoreError;

impl JetStream {
    pub(super) async fn blob(&self, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let (subject, mut tried) = (self.layout.blob(key), 0);
        // Parts go after their head, so if they are gone, so is it, or a newer one is there.
        while let Some(head) = self.api.last(&subject).await? {
            if head.sequence == tried {
                return Err(StoreError::Damaged("a part of a blob is missing"));
            }
            let (_, body) = decode_blob(&head.payload)?;
            if let Some(content) = body.fetch(&self.api, &subject).await? {
                return Ok(Some(content));
            }
            tried = head.sequence;
        }
        Ok(None)
    }

    pub(super) async fn blob_keys(&self) -> Result<BTreeSet<Bytes>, StoreError> {
        let (heads, _) = self.rows_after(&self.layout.blobs(), 0).await?;
        heads.iter().map(|head| decode_blob(&head.payload).map(|(key, _)| key)).collect()
    }

    pub(super) async fn blobs(&self) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let mut blobs = Vec::new();
        for key in self.blob_keys().await? {
            if let Some(content) = self.blob(&key).await? {
                blobs.push((key, content));
            }
        }
        Ok(blobs)
    }

    pub(super) async fn put_blob(
        &self,
        key: &[u8],
        content: Option<Bytes>,
    ) -> Result<(), StoreError> {
        let subject = self.layout.blob(key);
        let Some(content) = content else {
            let kept = self.api.last_sequence(&subject).await? + 1;
            self.api.purge(&subject, kept).await?;
            return self.api.purge(&subject.parts(), kept).await;
        };
        let body = Body::in_parts(&self.api, &subject, content).await?;
        self.api.publish(&subject, encode_blob(key, &body)).await.map(drop)
    }
}
