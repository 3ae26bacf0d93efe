//! Sound operations that the library handles badly, or is not trusted with unwatched.

use std::{collections::HashSet, mem};

use super::operations::{Action, Id, Operation};

/// What it takes to give a batch of changes to the library, from least to most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Care {
    /// It only inserts or deletes values and objects, or sets them in maps. The ledger has checked
    /// all that the library relies on for that.
    #[default]
    Plain,
    /// The library must have taken it before it is stored.
    Trial,
    /// An element of a text may lose one of its rival values. The library panics at that, unless
    /// all of the text is in the batch.
    Rebuild,
}

/// It may overstate what retracted changes did.
#[derive(Default)]
pub(super) struct Hazards {
    /// Whether a counter in a text has been incremented.
    pub(super) counts_in_text: bool,
    /// The latest span with an element that was overwritten with a counter and then incremented.
    pub(super) latest_recounted: Option<usize>,
    /// What the operations since [`Self::take_care`] call for.
    care: Care,
    overwritten_in_text: HashSet<Id>,
}

impl Hazards {
    pub(super) fn call_for(&mut self, care: Care) {
        self.care = self.care.max(care);
    }

    /// Nothing is plain in a document whose indexes may be upset.
    pub(super) fn take_care(&mut self) -> Care {
        if self.counts_in_text || self.latest_recounted.is_some() {
            self.call_for(Care::Trial);
        }
        mem::take(&mut self.care)
    }

    /// Notes an operation on `element`, which lies in the outline's span `span`.
    pub(super) fn note(
        &mut self,
        operation: &Operation<'_>,
        element: Id,
        span: usize,
        in_text: bool,
    ) {
        if self.overwritten_in_text.contains(&element) {
            self.call_for(Care::Rebuild);
        }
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
