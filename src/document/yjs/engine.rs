//! The yrs document, which orders blocks, settles conflicts and drops deleted content.

use std::{
    cell::RefCell,
    time::{Duration, Instant},
};

use syncmux_bus::{Cause, Refusal};
use yrs::{
    ClientID, Doc, OffsetKind, Options, ReadTxn, Transact, TransactionMut, WriteTxn,
    updates::decoder::Decode,
};

use super::{
    decode,
    ids::{Client, IdSet, Span},
    outline::Outline,
    seal,
    typing::Typing,
    update::{Dialect, Update, Version},
};

/// How many blocks or deletions yrs gets at a time. Its search for dependencies is quadratic in
/// this, and the time is looked at between steps.
const STEP: usize = 256;

pub(super) struct Engine {
    /// It lacks what was gathered until [`Self::catch_up`].
    pub(super) doc: Doc,
    typing: RefCell<Option<Typing>>,
    /// How many blocks and deletions it has been given.
    pub(super) pieces: usize,
}

impl Engine {
    /// Edits made in `doc` itself are written as `author`.
    pub(super) fn new(author: Client) -> Self {
        let options = Options {
            client_id: ClientID::new(author),
            offset_kind: OffsetKind::Utf16,
            // Tidying would be an edit of the gateway's own, of which no member would hear.
            cleanup_formatting: false,
            ..Options::default()
        };
        Self { doc: Doc::with_options(options), typing: RefCell::new(None), pieces: 0 }
    }

    /// Takes what has passed the gate without applying it yet, if it is typing that carries on.
    pub(super) fn gather(&mut self, ready: &Update, outline: &Outline) -> bool {
        self.typing.get_mut().as_mut().is_some_and(|typing| typing.extend(ready, outline))
    }

    /// Gives yrs the keystrokes that it has yet to see.
    pub(super) fn catch_up(&self) {
        if let Some(block) = self.typing.borrow_mut().as_mut().and_then(Typing::take) {
            let update = Update { blocks: vec![block], ..Update::default() }.encode(Dialect::Yrs);
            integrate(&mut self.doc.transact_mut(), &update).expect("it only lengthens a block");
        }
    }

    /// Applies what has passed the gate, in one transaction. It adds to `deleted` all that this
    /// deletes, such as the losers under a key. After an error the document holds a part of it.
    pub(super) fn apply(
        &mut self,
        ready: Update,
        deleted: &mut IdSet,
        time_limit: Duration,
    ) -> Result<(), Refusal> {
        if ready.is_empty() {
            return Ok(());
        }
        self.catch_up();
        let (start, typing) = (Instant::now(), ready.blocks.last().and_then(Typing::after));
        let mut transaction = self.doc.transact_mut();
        let (mut blocks, mut spans) = (ready.blocks.into_iter(), ready.deletions.spans());
        self.pieces += blocks.len() + spans.len();
        while blocks.len() + spans.len() > 0 {
            if start.elapsed() > time_limit {
                let detail = format!("the update takes more than {time_limit:?} to apply");
                return Err(Refusal::new(Cause::TooLarge, detail));
            }
            let mut step = Update::default();
            step.blocks.extend(blocks.by_ref().take(STEP));
            step.deletions.extend(spans.by_ref().take(STEP - step.blocks.len()));
            step.blocks.iter_mut().try_for_each(seal::seal)?;
            integrate(&mut transaction, &step.encode(Dialect::Yrs))?;
        }
        for (client, ranges) in transaction.delete_set().iter() {
            let client = client.get();
            deleted.extend(ranges.iter().map(|it| Span { client, start: it.start, end: it.end }));
        }
        *self.typing.get_mut() = typing.filter(|_| transaction.delete_set().is_empty());
        Ok(())
    }

    /// Gives `read` the blocks that `version` lacks, and every deletion.
    pub(super) fn diff<T>(
        &self,
        version: &Version,
        read: impl FnOnce(Update) -> T,
    ) -> Result<T, Refusal> {
        self.catch_up();
        let version = version.iter().map(|(&client, &clock)| (ClientID::new(client), clock));
        let sealed = self.doc.transact().encode_diff_v1(&version.collect());
        let mut update = decode::update(&sealed)?;
        update.blocks.iter_mut().try_for_each(seal::unseal)?;
        Ok(read(update))
    }
}

fn integrate(transaction: &mut TransactionMut, update: &[u8]) -> Result<(), Refusal> {
    let update = yrs::Update::decode_v1(update).map_err(Refusal::invalid)?;
    transaction.apply_update(update).map_err(Refusal::invalid)?;
    // Nothing is missing, so what yrs holds back it has stranded. Offering that again frees it.
    while let Some(stranded) = transaction.prune_pending() {
        let before = transaction.insert_set().clone();
        transaction.apply_update(stranded).map_err(Refusal::invalid)?;
        if transaction.has_missing_updates() && *transaction.insert_set() == before {
            return Err(Refusal::invalid("a part of the update cannot be applied"));
        }
    }
    Ok(())
}
