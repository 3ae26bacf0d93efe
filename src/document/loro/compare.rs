//! Tells whether a snapshot has loaded as the document that it was made from.

use std::collections::HashSet;

use loro::{LoroDoc, LoroValue, ValueOrContainer};

pub(super) fn same_content(a: &LoroDoc, b: &LoroDoc) -> bool {
    // Roots are matched by id, because two of different types may share a name.
    let roots = [a, b].map(|doc| doc.get_value().into_map().unwrap_or_default());
    let ids: HashSet<_> =
        roots.iter().flat_map(|it| it.values()).filter_map(LoroValue::as_container).collect();
    ids.into_iter().all(|id| {
        let content = |doc: &LoroDoc| {
            Some(ValueOrContainer::Container(doc.get_container(id.clone())?).get_deep_value())
        };
        content(a).zip(content(b)).is_some_and(|(a, b)| same_value(&a, &b))
    })
}

/// Compares without recursion, since nothing limits how deep the nodes of a tree may hang.
fn same_value(a: &LoroValue, b: &LoroValue) -> bool {
    let mut pairs = vec![(a, b)];
    while let Some(pair) = pairs.pop() {
        match pair {
            (LoroValue::List(a), LoroValue::List(b)) if a.len() == b.len() => {
                pairs.extend(a.iter().zip(b.iter()));
            }
            (LoroValue::Map(a), LoroValue::Map(b))
                if a.len() == b.len() && a.keys().all(|key| b.contains_key(key)) =>
            {
                pairs.extend(a.iter().map(|(key, value)| (value, &b[key])));
            }
            (LoroValue::List(_) | LoroValue::Map(_), _) => return false,
            (LoroValue::Double(a), LoroValue::Double(b)) if a.to_bits() == b.to_bits() => {}
            (a, b) if a == b => {}
            _ => return false,
        }
    }
    true
}
