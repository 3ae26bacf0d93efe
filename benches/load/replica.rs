//! A client's copy of one text, in each CRDT's own library.

use std::sync::{
    LazyLock,
    atomic::{AtomicU64, Ordering},
};

use automerge::{
    AutoCommit, ObjId, ObjType, ROOT, ReadDoc,
    sync::{self, SyncDoc},
    transaction::Transactable,
};
use bytes::Bytes;
use loro::{ExportMode, LoroDoc};
use syncmux_bus::{Channel, DocumentKind, FrontEnd};
use yrs::{
    ClientID, GetString, OffsetKind, ReadTxn, StateVector, Text, TextRef, Transact, Update,
    updates::{decoder::Decode, encoder::Encode},
};

use crate::{Result, script::Edit};

/// The name of the text.
const BODY: &str = "body";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Crdt {
    Yjs,
    Loro,
    Automerge,
}

pub(crate) enum Replica {
    Yjs(yrs::Doc, TextRef),
    Loro(LoroDoc),
    /// With the state of its dialogue with the server.
    Automerge(Box<AutoCommit>, Box<sync::State>),
}

impl Crdt {
    pub(crate) fn front_end(self) -> &'static dyn FrontEnd {
        static FRONT_ENDS: LazyLock<[Box<dyn FrontEnd>; 3]> = LazyLock::new(|| {
            [
                Box::<syncmux_yjs::Yjs>::default(),
                Box::<syncmux_loro::Loro>::default(),
                Box::<syncmux_automerge::Automerge>::default(),
            ]
        });
        &*FRONT_ENDS[self as usize]
    }

    pub(crate) fn channel(self) -> Channel {
        Channel::Document(match self {
            Self::Yjs => DocumentKind::Yjs,
            Self::Loro => DocumentKind::Loro,
            Self::Automerge => DocumentKind::Automerge,
        })
    }
}

impl Replica {
    /// One that has nothing yet.
    pub(crate) fn empty(crdt: Crdt) -> Self {
        /// Of 32 bits, as JavaScript makes them.
        static YJS_CLIENT: AtomicU64 = AtomicU64::new(1 << 31);

        match crdt {
            Crdt::Yjs => {
                let id = ClientID::new(YJS_CLIENT.fetch_add(1, Ordering::Relaxed));
                let mut options = yrs::Options::with_client_id(id);
                options.offset_kind = OffsetKind::Utf16;
                let doc = yrs::Doc::with_options(options);
                let text = doc.get_or_insert_text(BODY);
                Self::Yjs(doc, text)
            }
            Crdt::Loro => Self::Loro(LoroDoc::new()),
            Crdt::Automerge => Self::Automerge(Box::default(), Box::default()),
        }
    }

    /// A new document. In Automerge someone has to make its text.
    pub(crate) fn new(crdt: Crdt) -> Result<Self> {
        let mut replica = Self::empty(crdt);
        if let Self::Automerge(doc, _) = &mut replica {
            doc.put_object(ROOT, BODY, ObjType::Text)?;
            doc.commit();
        }
        Ok(replica)
    }

    /// Makes one transaction, and returns its update. Automerge's is left to [`Self::speak`].
    pub(crate) fn edit(&mut self, Edit(position, deleted, inserted): &Edit) -> Result<Bytes> {
        Ok(match self {
            Self::Yjs(doc, text) => {
                let (mut transaction, position) = (doc.transact_mut(), u32::try_from(*position)?);
                if *deleted > 0 {
                    text.remove_range(&mut transaction, position, u32::try_from(*deleted)?);
                }
                text.insert(&mut transaction, position, inserted);
                transaction.encode_update_v1().into()
            }
            Self::Loro(doc) => {
                let before = doc.oplog_vv();
                doc.get_text(BODY).splice(*position, *deleted, inserted)?;
                doc.commit();
                doc.export(ExportMode::updates(&before))?.into()
            }
            Self::Automerge(doc, _) => {
                let text = text_of(doc).ok_or("the document has no text")?;
                doc.splice_text(text, *position, isize::try_from(*deleted)?, inserted)?;
                doc.commit();
                Bytes::new()
            }
        })
    }

    /// The whole history as one update.
    pub(crate) fn save(&mut self) -> Result<Bytes> {
        Ok(Bytes::from(match self {
            Self::Yjs(doc, _) => doc.transact().encode_state_as_update_v1(&StateVector::default()),
            Self::Loro(doc) => doc.export(ExportMode::all_updates())?,
            Self::Automerge(doc, _) => doc.save(),
        }))
    }

    /// Takes what [`Self::save`] gave.
    pub(crate) fn load(&mut self, saved: &Bytes) -> Result {
        match self {
            Self::Automerge(doc, _) => Ok(doc.load_incremental(saved).map(drop)?),
            _ => self.import(std::slice::from_ref(saved)),
        }
    }

    /// Takes what a server has sent: updates, or Automerge's sync messages.
    pub(crate) fn import(&mut self, payloads: &[Bytes]) -> Result {
        let Some((last, earlier)) = payloads.split_last() else { return Ok(()) };
        match self {
            Self::Yjs(doc, _) => {
                // Merging the edits of one transaction takes quadratic memory, and each merge
                // recounts the text, so neither one transaction nor one for each will do.
                for updates in payloads.chunks(256) {
                    let mut transaction = doc.transact_mut();
                    for update in updates {
                        transaction.apply_update(Update::decode_v1(update)?)?;
                    }
                }
            }
            Self::Loro(doc) => {
                // `import_batch` takes quadratic time and memory: 1.5 GB for 8,000 edits in a row.
                for update in payloads {
                    doc.import(update)?;
                }
            }
            Self::Automerge(doc, state) => {
                // Each import walks the whole history, so a backlog goes in as one.
                let mut changes = Vec::new();
                for message in earlier {
                    changes.extend(sync::Message::decode(message)?.changes.iter().flatten());
                }
                if !changes.is_empty() {
                    doc.load_incremental(&changes)?;
                }
                doc.sync().receive_sync_message(state, sync::Message::decode(last)?)?;
            }
        }
        Ok(())
    }

    /// The next message of Automerge's dialogue, if one is due.
    pub(crate) fn speak(&mut self) -> Option<Bytes> {
        let Self::Automerge(doc, state) = self else { return None };
        doc.sync().generate_sync_message(state).map(|message| message.encode().into())
    }

    /// Whether an Automerge server has named the same heads as ours.
    pub(crate) fn is_in_step(&mut self) -> bool {
        let Self::Automerge(doc, state) = self else { return false };
        state.their_heads.as_ref().is_some_and(|it| !it.is_empty() && *it == doc.get_heads())
    }

    pub(crate) fn version(&self) -> Bytes {
        match self {
            Self::Yjs(doc, _) => doc.transact().state_vector().encode_v1().into(),
            Self::Loro(doc) => doc.oplog_vv().encode().into(),
            Self::Automerge(..) => Bytes::new(),
        }
    }

    pub(crate) fn length(&self) -> usize {
        match self {
            Self::Yjs(doc, text) => text.len(&doc.transact()) as usize,
            Self::Loro(doc) => doc.get_text(BODY).len_unicode(),
            Self::Automerge(doc, _) => text_of(doc).map_or(0, |text| doc.length(text)),
        }
    }

    /// Fails unless this is its text.
    pub(crate) fn expect(&self, expected: &str) -> Result {
        let text = match self {
            Self::Yjs(doc, text) => text.get_string(&doc.transact()),
            Self::Loro(doc) => doc.get_text(BODY).to_string(),
            Self::Automerge(doc, _) => doc.text(text_of(doc).ok_or("a reader has no text")?)?,
        };
        if text == expected {
            return Ok(());
        }
        let (found, expected) = (text.len(), expected.len());
        Err(format!("a reader has the wrong text: {found} bytes where {expected} are due").into())
    }
}

fn text_of(doc: &AutoCommit) -> Option<ObjId> {
    doc.get(ROOT, BODY).ok()?.map(|(_, id)| id)
}
