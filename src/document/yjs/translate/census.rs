//! What yrs does not show, learnt from blocks on their way in: the sorts of content in each
//! sequence, and where the surrogate pairs are.

use std::collections::{BTreeMap, HashMap, HashSet};

use yrs::{BranchID, ID};

use crate::document::yjs::{
    block::{Block, Kind, Link, Parent},
    ids::Id,
    outline::{Outline, Place, PlaceName},
    update::Update,
};

/// The most nested containers that one import may change and still be followed by events. For each
/// of them yrs walks the lists above it, where no time limit can stop it.
pub(super) const MAX_EVENTS: usize = 16_384;

#[derive(Default)]
pub(super) struct Census {
    sequences: HashMap<PlaceName, Sorts>,
    /// The second half of each pair that has not been cut.
    pairs: HashSet<Id>,
}

/// What a sequence has held since the document was loaded.
#[derive(Clone, Copy, Default)]
pub(super) struct Sorts {
    /// Characters or formats. The events of a list miscount them.
    pub(super) text: bool,
    /// The events of a text skip them.
    pub(super) values: bool,
    pub(super) containers: bool,
    pub(super) pairs: bool,
}

/// What an update is about to do.
#[derive(Default)]
pub(super) struct Arrival {
    /// The roots that it names, each with whether it gives it a key.
    pub(super) roots: BTreeMap<String, bool>,
    /// The sequences and keys of roots that it changes.
    pub(super) touched: HashSet<PlaceName>,
    /// The texts in which it cuts a pair. Both halves become U+FFFD, and no event says so.
    pub(super) cut: HashSet<PlaceName>,
    /// Stands for the nested containers that were there before and change, some more than once.
    events: HashSet<PlaceName>,
    /// yrs panics when it reports a key whose value is a format.
    has_keyed_format: bool,
}

impl Census {
    /// Takes in an update that has passed the gate.
    pub(super) fn count(&mut self, ready: &Update, outline: &Outline) -> Arrival {
        let mut arrival = Arrival::default();
        let (mut new_containers, mut new_places) = (HashSet::new(), HashSet::new());
        for block in &ready.blocks {
            let Some(place) = outline.place(block.id) else { continue };
            match &block.link {
                Link::Inside { parent: Parent::Root(name), .. } => {
                    *arrival.roots.entry(name.to_string()).or_default() |= place.keyed;
                }
                Link::Inside { parent: parent @ Parent::Nested(id), .. } => {
                    new_places.insert(place.name);
                    if !new_containers.contains(id) {
                        arrival.events.insert(outline.name(parent, None));
                    }
                }
                _ => {}
            }
            new_containers.extend((block.kind == Kind::Container).then_some(block.id));
            arrival.touch(place, &new_places);
            let (left, right) = block.neighbours();
            let after_left = left.map(|left| Id::new(left.client, left.clock + 1));
            for id in after_left.into_iter().chain(right) {
                self.cut_before(id, outline, &mut arrival);
            }
            if place.keyed {
                arrival.has_keyed_format |= block.kind == Kind::Format;
            } else {
                self.add(block, place.name);
            }
        }
        for span in ready.deletions.spans() {
            let (start, end) = (Id::new(span.client, span.start), Id::new(span.client, span.end));
            outline.place(start).into_iter().for_each(|place| arrival.touch(place, &new_places));
            self.cut_before(start, outline, &mut arrival);
            self.cut_before(end, outline, &mut arrival);
        }
        arrival
    }

    pub(super) fn sorts(&self, sequence: PlaceName) -> Sorts {
        self.sequences.get(&sequence).copied().unwrap_or_default()
    }

    pub(super) fn is_second_half(&self, id: Id) -> bool {
        self.pairs.contains(&id)
    }

    fn add(&mut self, block: &Block, sequence: PlaceName) {
        let sorts = self.sequences.entry(sequence).or_default();
        match block.kind {
            Kind::Text | Kind::Format => sorts.text = true,
            Kind::Values | Kind::Json | Kind::Binary => sorts.values = true,
            Kind::Container => sorts.containers = true,
            Kind::Deleted | Kind::Embed | Kind::Subdocument => {}
        }
        if block.kind == Kind::Text && !block.body.is_ascii() {
            let mut clock = block.id.clock;
            for character in String::from_utf8_lossy(&block.body).chars() {
                if character.len_utf16() == 2 {
                    self.pairs.insert(Id::new(block.id.client, clock + 1));
                    sorts.pairs = true;
                }
                clock += character.len_utf16() as u32;
            }
        }
    }

    fn cut_before(&mut self, id: Id, outline: &Outline, arrival: &mut Arrival) {
        if self.pairs.remove(&id) {
            arrival.cut.extend(outline.place(id).map(|place| place.name));
        }
    }
}

impl Arrival {
    /// Whether it is safe to let yrs report it.
    pub(super) fn can_be_watched(&self) -> bool {
        !self.has_keyed_format && self.events.len() <= MAX_EVENTS
    }

    fn touch(&mut self, place: Place, new_places: &HashSet<PlaceName>) {
        if place.depth == 0 {
            self.touched.insert(place.name);
        } else if !new_places.contains(&place.name) {
            self.events.insert(place.name);
        }
    }
}

/// The name of a container's sequence.
pub(super) fn sequence_of(container: &BranchID, outline: &Outline) -> PlaceName {
    let parent = match container {
        BranchID::Root(name) => Parent::Root((**name).into()),
        BranchID::Nested(id) => Parent::Nested(id_of(id)),
    };
    outline.name(&parent, None)
}

pub(super) fn id_of(id: &ID) -> Id {
    Id::new(id.client.get(), id.clock)
}
