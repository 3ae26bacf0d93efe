//! Tells the metrics and the webhooks of what a room has just appended.

use super::{Room, document_lane::News};
use crate::{document::kind_name, metrics::METRICS};

impl Room {
    /// What translation makes is no change of its own, so webhooks hear only of an author's.
    pub(super) fn announce(&mut self, news: &[News]) {
        for News { kind, author, .. } in news {
            let tally =
                if author.is_some() { &METRICS.updates } else { &METRICS.translated_updates };
            tally.count(kind_name(*kind));
        }
        // A batch is written to one document.
        if let Some(authored) = news.iter().find(|news| news.author.is_some())
            && let Some(announcer) = self.router.webhooks.announcer(&self.name, authored.kind)
            && let Some(documents) = &self.documents
        {
            documents.journal.when_stored(announcer);
        }
    }
}
