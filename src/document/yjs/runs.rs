//! Joins the blocks of a run of typing before yrs gets them.
//!
//! yrs would join them itself, from the right, and keep every partial result until it is done. For
//! 40,000 keystrokes in one batch that is six gigabytes.

use std::{collections::HashMap, mem};

use super::{
    block::{Block, Kind, Tail},
    ids::{Client, Id},
    outline::Outline,
    update::Update,
};

/// `ready` has passed the gate. Each block still comes after all that it depends on.
pub(super) fn join(ready: &mut Update, outline: &Outline) {
    if ready.blocks.len() < 2 {
        return;
    }
    let cuts = cuts(ready);
    let mut last_of = HashMap::<Client, usize>::new();
    for block in mem::take(&mut ready.blocks) {
        let last = last_of.get(&block.id.client).map(|&index| &mut ready.blocks[index]);
        // To cut a block again, yrs copies all of it.
        let is_whole = || cuts.binary_search(&block.id).is_err();
        match last.filter(|last| may_join(last.tail(), &block, outline) && is_whole()) {
            Some(last) => {
                last.len += block.len;
                last.body.to_mut().extend_from_slice(&block.body);
            }
            None => {
                last_of.insert(block.id.client, ready.blocks.len());
                ready.blocks.push(block);
            }
        }
    }
}

/// Whether `next` may be added to the block that ends in `tail`. Under a key, it would replace it.
pub(super) fn may_join(tail: Tail, next: &Block, outline: &Outline) -> bool {
    matches!(next.kind, Kind::Text | Kind::Values | Kind::Json)
        && next.carries_on(tail)
        && outline.place(next.id).is_some_and(|place| !place.keyed)
}

/// The ids before which something is inserted, or at which a deletion starts or ends, in order.
fn cuts(ready: &Update) -> Vec<Id> {
    let mut cuts = Vec::new();
    for block in &ready.blocks {
        let (left, right) = block.neighbours();
        let after_left = left.map(|left| Id::new(left.client, left.clock + 1));
        cuts.extend(after_left.filter(|&id| id != block.id).into_iter().chain(right));
    }
    for span in ready.deletions.spans() {
        cuts.extend([span.start, span.end].map(|clock| Id::new(span.client, clock)));
    }
    cuts.sort_unstable();
    cuts
}

#[cfg(test)]
mod tests {
    use super::{
        super::{decode, fixtures::*, gate::Gate},
        *,
    };

    /// The client, clock and length of each block that yrs would get for these, one to an update.
    fn joined(blocks: Vec<Block<'static>>, deleted: std::ops::Range<u32>) -> Vec<(u64, u32, u32)> {
        let mut updates = Vec::from_iter(blocks.into_iter().map(|block| update([block])));
        updates.push(deletion(1, deleted));
        let mut gate = Gate::default();
        let mut batch = gate.batch(None);
        updates.iter().for_each(|it| _ = batch.pass(decode::update(it).unwrap()).unwrap());
        batch.finish().blocks.iter().map(|it| (it.id.client, it.id.clock, it.len)).collect()
    }

    fn run(client: Client, name: &'static str, kind: Kind, body: &[u8]) -> Vec<Block<'static>> {
        let link = |clock: u32| clock.checked_sub(1).map_or(root(name), |it| after(id(client, it)));
        (0..1000).map(|clock| block(id(client, clock), link(clock), kind, body)).collect()
    }

    #[test]
    fn a_run_of_any_kind_is_one_block_even_if_another_is_typed_meanwhile() {
        for (kind, body) in
            [(Kind::Text, &b"a"[..]), (Kind::Values, &[126]), (Kind::Json, b"\x011")]
        {
            let in_turns = run(1, "t", kind, body).into_iter().zip(run(2, "u", kind, body));
            let blocks = in_turns.flat_map(<[_; 2]>::from).collect();
            assert_eq!(joined(blocks, 0..0), [(1, 0, 1000), (2, 0, 1000)], "{kind:?}");
        }
    }

    #[test]
    fn a_run_stays_cut_where_yrs_would_cut_it() {
        let mut blocks = run(1, "t", Kind::Text, b"a");
        blocks.push(text(id(2, 0), between(id(1, 99), id(1, 100)), "b"));
        assert_eq!(
            joined(blocks, 500..600),
            [(1, 0, 100), (1, 100, 400), (1, 500, 100), (1, 600, 400), (2, 0, 1)]
        );
    }

    #[test]
    fn values_under_a_key_stay_apart_though_they_do_not_say_so() {
        let blocks = vec![
            block(id(1, 0), root("a"), Kind::Container, &[1]),
            block(id(1, 1), inside(id(1, 0), Some("k")), Kind::Values, &[126]),
            block(id(1, 2), after(id(1, 1)), Kind::Values, &[120]),
        ];
        assert_eq!(joined(blocks, 0..0), [(1, 0, 1), (1, 1, 1), (1, 2, 1)]);
    }
}
