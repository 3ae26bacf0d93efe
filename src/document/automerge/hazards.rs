//! Rare but sound operations on the elements of sequences, which the library handles badly.

use std::collections::HashSet;

use super::operations::{Action, Id, Operation};

/// It may overstate what retracted changes did.
#[derive(Default)]
pub(super) struct Hazards {
    /// Whether a counter in a text has been incremented.
    pub(super) counts_in_text: bool,
    /// The latest span with an element that was overwritten with a counter and then incremented.
    pub(super) latest_recounted: Option<usize>,
    /// Whether an element of a text may have lost one of its rival values since this was reset.
    pub(super) may_end_text_conflict: bool,
    overwritten_in_text: HashSet<Id>,
}

impl Hazards {
    /// Notes an operation on `element`, which lies in the outline's span `span`.
    pub(super) fn note(
        &mut self,
        operation: &Operation<'_>,
        element: Id,
        span: usize,
        in_text: bool,
    ) {
        self.may_end_text_conflict |= self.overwritten_in_text.contains(&element);
        match operation.action {
            Action::Increment => {
                self.counts_in_text |= in_text;
                if operation.preds.iter().any(|pred| pred.counter != element.counter) {
                    self.latest_recounted = self.latest_recounted.max(Some(span));
                }
            }
            Action::Delete => {}
            _ => self.overwritten_in_text.extend(in_text.then_some(element)),
        }
    }
}
