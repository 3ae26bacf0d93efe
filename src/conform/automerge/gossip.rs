//! Remote heads. The stock server has them off by default, so a server may lack them altogether.

use std::time::{SystemTime, UNIX_EPOCH};

use automerge::ChangeHash;

use super::{
    cbor::Cbor,
    peer::Peer,
    wire::{Message, base58check, new_id},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, unsupported},
};

const NEWS: &str = "remote-heads-changed";

/// Bob watches Ann's storage in a document that they share, and has had news of it.
struct Watch {
    ann: Peer,
    bob: Peer,
    doc: String,
    storage: String,
}

pub(super) fn gossip() -> Topic<Trial> {
    Topic::<Trial>::new("gossip")
        .must("A subscriber hears when a sync shows new heads for a storage.", async |t| {
            let mut watch = Watch::new(t).await?;
            let before = watch.news_of(&watch.storage).len();
            watch.edit().await?;
            let after = watch.news_of(&watch.storage).len();
            ensure(after > before, "more news of ann's storage", "none")?;
            let news = watch.bob.find(NEWS, |it| it.is(NEWS) && it.is_about(&watch.doc)).await?;
            news.must_say("senderId", &watch.bob.remote)?;
            news.must_say("targetId", &watch.bob.id)
        })
        .interop("Heads are in base58check, not the specification's base64.", async |t| {
            let mut watch = Watch::new(t).await?;
            let change = watch.edit().await?;
            let news = watch.news_of(&watch.storage);
            let latest = news.last().and_then(|it| it.get("heads")).map(Cbor::to_json);
            ensure_eq("the latest heads", Some(heads(change).to_json()), latest)
        })
        .interop("A timestamp is a float, since a long integer becomes a BigInt.", async |t| {
            let watch = Watch::new(t).await?;
            watch.news_of(&watch.storage).iter().try_for_each(|news| {
                let is_float = matches!(news.get("timestamp"), Some(Cbor::Float(_)));
                ensure(is_float, "a float for timestamp", news.to_json())
            })
        })
        .must("A peer hears nothing of a storage that it has not subscribed to.", async |t| {
            let (mut watch, storage) = (Watch::new(t).await?, new_id());
            let mut cat = Peer::join_with_storage(t, "cat", &storage).await?;
            cat.fetch(&watch.doc).await?;
            watch.ann.receive(&watch.doc, cat.commit(&watch.doc).await?).await?;
            watch.edit().await?;
            ensure_eq("the reports of cat's storage", 0, watch.news_of(&storage).len())
        })
        .must("News of a storage stops when it is removed from the subscription.", async |t| {
            let mut watch = Watch::new(t).await?;
            let removal =
                subscription(&watch.bob, &[]).with("remove", Cbor::list([&*watch.storage]));
            watch.change_subscription(removal).await?;
            let before = watch.news_of(&watch.storage).len();
            watch.edit().await?;
            ensure_eq("the reports of ann's storage", before, watch.news_of(&watch.storage).len())
        })
        .interop("A subscription's `add` or `remove` may be undefined.", async |t| {
            let (mut watch, storage) = (Watch::new(t).await?, new_id());
            let adding = subscription(&watch.bob, &[&storage]).with("remove", Cbor::Undefined);
            watch.change_subscription(adding).await?;
            watch
                .change_subscription(subscription(&watch.bob, &[]).with("add", Cbor::Undefined))
                .await?;
            ensure_eq("the timestamps", vec![0.0], watch.pass_on(&storage, &[0.0]).await?)
        })
        .must("Another peer's news is passed on only if its timestamp is the highest.", async |t| {
            let (mut watch, storage) = (Watch::new(t).await?, new_id());
            watch.change_subscription(subscription(&watch.bob, &[&storage])).await?;
            let passed = watch.pass_on(&storage, &[5.0, 3.0, 5.0, 9.0]).await?;
            ensure_eq("the timestamps", vec![5.0, 9.0], passed)
        })
        .interop("No news is sent of a document that the subscriber has not opened.", async |t| {
            let mut watch = Watch::new(t).await?;
            let other = watch.ann.publish().await?;
            watch.edit().await?;
            let was_offered = watch.bob.heard.iter().any(|it| it.is_sync() && it.is_about(&other));
            watch.bob.never_heard("news of ann's other document", |it| {
                it.is(NEWS) && it.is_about(&other) && !was_offered
            })
        })
}

impl Watch {
    async fn new(t: &Trial) -> Outcome<Self> {
        let storage = new_id();
        let mut ann = Peer::join_with_storage(t, "ann", &storage).await?;
        let doc = ann.publish().await?;
        let bob = Peer::member(t, "bob", &doc).await?;
        let mut watch = Self { ann, bob, doc, storage };
        watch.change_subscription(subscription(&watch.bob, &[&watch.storage])).await?;
        watch.edit().await?;
        match watch.bob.heard.iter().any(|it| it.is(NEWS)) {
            true => Ok(watch),
            false => Err(unsupported("the server does not gossip heads")),
        }
    }

    async fn change_subscription(&mut self, change: Message) -> Outcome {
        self.bob.send(change);
        self.flush().await
    }

    /// Ann edits, and Bob hears all that comes of it.
    async fn edit(&mut self) -> Outcome<ChangeHash> {
        let change = self.ann.commit(&self.doc).await?;
        self.flush().await?;
        Ok(change)
    }

    /// The marker goes from Bob to Ann and back. It is ephemeral, so that no heads change.
    async fn flush(&mut self) -> Outcome {
        self.ann.receive_copy(&self.bob.broadcast(&self.doc)).await?;
        self.bob.receive_copy(&self.ann.broadcast(&self.doc)).await.map(drop)
    }

    /// Ann tells of a storage behind her, at these milliseconds after a recent moment. Returns
    /// those that Bob has heard.
    async fn pass_on(&mut self, storage: &str, times: &[f64]) -> Outcome<Vec<f64>> {
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        let start = now.as_millis() as f64 - 1000.0;
        for (byte, time) in (1..).zip(times) {
            let timestamp = Cbor::Float(start + time);
            let news =
                Cbor::map([("heads", heads(ChangeHash([byte; 32]))), ("timestamp", timestamp)]);
            self.ann.send(
                self.ann.about(NEWS, &self.doc).with("newHeads", Cbor::map([(storage, news)])),
            );
            self.flush().await?;
        }
        let news = self.news_of(storage);
        Ok(news.iter().filter_map(|it| Some(it.get("timestamp")?.as_number()? - start)).collect())
    }

    /// Each `{heads, timestamp}` that Bob has heard for the document.
    fn news_of(&self, storage: &str) -> Vec<&Cbor> {
        let news = self.bob.heard.iter().filter(|it| it.is(NEWS) && it.is_about(&self.doc));
        news.filter_map(|it| it.get("newHeads")?.get(storage)).collect()
    }
}

pub(super) fn subscription(peer: &Peer, add: &[&str]) -> Message {
    peer.message("remote-subscription-change")
        .with("add", Cbor::list(add.iter().copied()))
        .with("remove", Cbor::List(Vec::new()))
}

fn heads(head: ChangeHash) -> Cbor {
    Cbor::list([base58check(&head.0)])
}
