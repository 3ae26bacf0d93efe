//! The ids of Yjs: each unit of content is named by its author and a count of that author's units.

use std::collections::BTreeMap;

pub(super) type Client = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Id {
    pub(super) client: Client,
    pub(super) clock: u32,
}

impl Id {
    pub(super) fn new(client: Client, clock: u32) -> Self {
        Self { client, clock }
    }
}

/// A client's ids from `start` up to, and not including, `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Span {
    pub(super) client: Client,
    pub(super) start: u32,
    pub(super) end: u32,
}

impl Span {
    pub(super) fn is_empty(self) -> bool {
        self.start >= self.end
    }
}

/// A set of ids, as the start and end of spans that neither overlap nor touch.
///
/// The set that yrs has is a sorted list, which takes quadratic time to fill in the wrong order.
#[derive(Debug, Default)]
pub(super) struct IdSet(BTreeMap<Id, u32>);

impl IdSet {
    pub(super) fn spans(&self) -> impl ExactSizeIterator<Item = Span> {
        self.0.iter().map(|(id, &end)| Span { client: id.client, start: id.clock, end })
    }

    pub(super) fn covers(&self, span: Span) -> bool {
        self.touching(span).next().is_some_and(|it| it.start <= span.start && span.end <= it.end)
    }

    /// The parts of `span` that are not in the set, in order.
    pub(super) fn gaps(&self, span: Span) -> Vec<Span> {
        let (mut gaps, mut end) = (Vec::new(), span.end);
        for held in self.touching(span) {
            if held.end < end {
                gaps.push(Span { start: held.end, end, ..span });
            }
            end = held.start;
        }
        if span.start < end {
            gaps.push(Span { end, ..span });
        }
        gaps.reverse();
        gaps
    }

    pub(super) fn insert(&mut self, mut span: Span) {
        if span.is_empty() {
            return;
        }
        while let Some(held) = { self.touching(span).next() } {
            self.0.remove(&Id::new(held.client, held.start));
            (span.start, span.end) = (span.start.min(held.start), span.end.max(held.end));
        }
        self.put(span);
    }

    /// Removes `span`, and returns the parts of it that were in the set.
    pub(super) fn remove(&mut self, span: Span) -> Vec<Span> {
        let overlaps = |held: &Span| held.start < span.end && span.start < held.end;
        let mut removed: Vec<_> = self.touching(span).filter(overlaps).collect();
        for held in &mut removed {
            self.0.remove(&Id::new(held.client, held.start));
            self.put(Span { end: span.start, ..*held });
            self.put(Span { start: span.end, ..*held });
            (held.start, held.end) = (held.start.max(span.start), held.end.min(span.end));
        }
        removed
    }

    /// The spans that overlap or touch `span`, last first.
    fn touching(&self, span: Span) -> impl Iterator<Item = Span> {
        let before_end = self.0.range(Id::new(span.client, 0)..=Id::new(span.client, span.end));
        let spans = before_end.rev().map(move |(id, &end)| Span { start: id.clock, end, ..span });
        spans.take_while(move |held| held.end >= span.start)
    }

    fn put(&mut self, span: Span) {
        if !span.is_empty() {
            self.0.insert(Id::new(span.client, span.start), span.end);
        }
    }
}

impl Extend<Span> for IdSet {
    fn extend<I: IntoIterator<Item = Span>>(&mut self, spans: I) {
        spans.into_iter().for_each(|span| self.insert(span));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn ids(spans: impl IntoIterator<Item = Span>) -> BTreeSet<Id> {
        let each = |span: Span| (span.start..span.end).map(move |it| Id::new(span.client, it));
        spans.into_iter().flat_map(each).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn it_acts_as_a_set_of_single_ids(steps in vec((0..3, 0..2u64, 0..30u32, 1..9u32), 0..40)) {
            let (mut set, mut model) = (IdSet::default(), BTreeSet::new());
            for (step, client, start, length) in steps {
                let span = Span { client, start, end: start + length };
                let named = ids([span]);
                prop_assert_eq!(set.covers(span), named.is_subset(&model));
                prop_assert_eq!(ids(set.gaps(span)), &named - &model);
                if step == 0 {
                    prop_assert_eq!(ids(set.remove(span)), &named & &model);
                    model = &model - &named;
                } else {
                    set.insert(span);
                    model.extend(named);
                }
                prop_assert_eq!(&ids(set.spans()), &model);
            }
        }
    }
}
