//! A Loro document as the catalog and requests without a seat see it.

use bytes::Bytes;
use loro::{ExportMode, LoroValue, VersionVector};
use syncmux_bus::{Counters, Fields, Refusal};

use super::{Loro, export};
use crate::document::ResourceView;

impl ResourceView for Loro {
    fn counters(&self) -> Counters {
        let started = self.version.iter().filter(|(_, counter)| **counter > 0);
        let mut counters: Vec<_> = started.map(|(&peer, &counter)| (peer, counter)).collect();
        counters.sort_unstable();
        counters.into()
    }

    fn is_waiting(&self) -> bool {
        self.waiting.updates().len() > 0
    }

    fn fields(&self, root: &str) -> Fields {
        let Ok(map) = self.doc.get_map(root).get_deep_value().into_map() else {
            return Fields::new();
        };
        let values = |value: &LoroValue| match value {
            LoroValue::List(items) => items.iter().filter_map(text).collect(),
            single => Vec::from_iter(text(single)),
        };
        map.iter().map(|(field, value)| (field.clone(), values(value))).collect()
    }

    fn json(&self, root: &str) -> Result<Vec<u8>, Refusal> {
        serde_json::to_vec(&self.doc.get_map(root).get_deep_value()).map_err(Refusal::invalid)
    }

    fn export(&self, since: &Counters) -> Result<Bytes, Refusal> {
        let theirs: VersionVector = since.iter().copied().collect();
        // Before a shallow document's start there is no history to send.
        let is_delta =
            !since.is_empty() && theirs.includes_vv(&self.doc.shallow_since_vv().to_vv());
        export(
            &self.doc,
            if is_delta { ExportMode::updates(&theirs) } else { ExportMode::Snapshot },
        )
    }
}

fn text(scalar: &LoroValue) -> Option<String> {
    match scalar {
        LoroValue::String(text) => Some(text.to_string()),
        LoroValue::Bool(flag) => Some(flag.to_string()),
        LoroValue::I64(integer) => Some(integer.to_string()),
        LoroValue::Double(float) => Some(float.to_string()),
        _ => None,
    }
}
