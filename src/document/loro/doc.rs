//! The library's document, made safe to drop.

use std::{
    mem,
    ops::Deref,
    panic::{AssertUnwindSafe, catch_unwind},
};

use loro::LoroDoc;

/// A `LoroDoc` that has panicked panics again when it is dropped. During the first panic's
/// unwinding, that would abort the process.
pub(super) struct Doc(Option<LoroDoc>);

impl Doc {
    pub(super) fn new() -> Self {
        Self(Some(LoroDoc::new()))
    }

    /// A copy without the changes that wait for a dependency.
    pub(super) fn fork(&self) -> Self {
        Self(Some(LoroDoc::fork(self)))
    }
}

impl Deref for Doc {
    type Target = LoroDoc;

    fn deref(&self) -> &LoroDoc {
        self.0.as_ref().expect("only `drop` takes the document")
    }
}

impl Drop for Doc {
    fn drop(&mut self) {
        let doc = mem::take(&mut self.0);
        let _already_reported = catch_unwind(AssertUnwindSafe(|| drop(doc)));
    }
}
