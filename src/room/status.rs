//! What a room says of itself.

use serde::Serialize;
use syncmux_bus::{Agent, Cause, Refusal};

use super::{Room, translation::Translation};
use crate::{bridge::Note, config::Crdt};

#[derive(Serialize)]
struct Status<'a> {
    name: &'a str,
    bridged: bool,
    translation: TranslationStatus,
}

#[derive(Default, Serialize)]
struct TranslationStatus {
    /// `off`, `on` or `refused`.
    state: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    documents: Vec<Crdt>,
    repairs: u64,
    untranslated: Vec<Note>,
}

impl Room {
    /// As JSON. A room that is bridged exists as soon as it is asked for: that gives it its aliases.
    pub(super) async fn status(&mut self, agent: Option<Agent>) -> Result<Vec<u8>, Refusal> {
        self.permission(agent)?;
        self.load().await?;
        let linked = self.link(None, false);
        self.rebuild_suspects().await;
        linked?;

        let lost = || Refusal::new(Cause::Unavailable, "the room has lost a write");
        let documents = self.documents.as_mut().ok_or_else(lost)?;
        if documents.is_blank() && self.members.is_empty() && self.rule.is_none() {
            return Err(Refusal::new(Cause::NotFound, "there is no such room"));
        }
        let mut translation = TranslationStatus {
            documents: Crdt::ALL
                .into_iter()
                .filter(|crdt| documents.is_stored(crdt.kind()))
                .collect(),
            repairs: documents.link().repairs,
            ..TranslationStatus::default()
        };
        match &mut documents.translation {
            Translation::Off => translation.state = "off",
            Translation::On(translator, _) => {
                translation.state = "on";
                translation.untranslated = translator.report().notes().cloned().collect();
            }
            Translation::Refused(reason) => {
                (translation.state, translation.reason) = ("refused", Some(reason.clone()))
            }
        }
        let status = Status { name: self.name.as_str(), bridged: self.rule.is_some(), translation };
        Ok(serde_json::to_vec(&status).expect("it has only string keys"))
    }
}
