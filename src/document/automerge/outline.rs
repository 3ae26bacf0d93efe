//! Where each operation of a document is: in which object, and at which key or element.

use std::hash::{BuildHasher, RandomState};

use automerge::{ActorId, Change};
use syncmux_bus::{Cause, Refusal};

use super::{
    hazards::{Care, Hazards},
    operations::{Action, Id, Key, Operation, Operations},
};

/// The span that stands for the root map, and for the head of every sequence.
const ROOT: u32 = 0;

/// The operations that later ones can name. That leaves out deletions.
pub(super) struct Outline {
    spans: Vec<Span>,
    /// Each actor's id, and its spans in the order of their counters.
    actors: Vec<(ActorId, Vec<u32>)>,
    /// Keys are kept as hashes. A secret seed keeps a peer from making two collide.
    hasher: RandomState,
    pub(super) hazards: Hazards,
}

/// One operation, or values that one change inserted each after the last.
#[derive(Clone, Copy)]
struct Span {
    first: Id,
    length: u32,
    action: Action,
    /// The span that made its object.
    object: u32,
    /// How many objects lie around it.
    nesting: u32,
    place: Place,
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Key(u64),
    /// An element that another operation inserted.
    Element(Id),
    Inserted(Branch),
}

/// A sequence is a tree, in which an element is a child of the one that it was inserted after.
#[derive(Clone, Copy, Default, PartialEq)]
struct Branch {
    parent: u32,
    /// The counter of the element in `parent` that this span follows.
    after: u32,
    depth: u32,
    /// A farther ancestor, chosen so that any ancestor is reached in logarithmic time.
    jump: u32,
}

impl Default for Outline {
    fn default() -> Self {
        let root = Span {
            first: Id { counter: 0, actor: 0 },
            length: 1,
            action: Action::MakeMap,
            object: ROOT,
            nesting: 0,
            place: Place::Key(0),
        };
        let hasher = RandomState::new();
        Self { spans: vec![root], actors: Vec::new(), hasher, hazards: Hazards::default() }
    }
}

impl Outline {
    /// Adds all of a change's operations, or none. `actors` maps its actors to ours, and a new
    /// author takes the next index.
    pub(super) fn extend(
        &mut self,
        change: &Change,
        operations: &Operations<'_>,
        actors: &[u32],
        nesting: usize,
    ) -> Result<(), Refusal> {
        if change.seq() == 1 {
            self.actors.push((change.actor_id().clone(), Vec::new()));
        }
        let start = change.start_op().get() as u32;
        let mut id = Id { counter: start, actor: actors[0] };
        let outcome = operations.visit(|operation| {
            let span = self.locate(id, start, operation, actors)?;
            if span.action.makes_object() && span.nesting as usize > nesting {
                let detail = format!("objects are deeper than the nesting limit of {nesting}");
                return Err(Refusal::new(Cause::TooLarge, detail));
            }
            if let Place::Element(element) = span.place
                && let Some(index) = self.find(element)
            {
                let in_text = self.span(span.object).action == Action::MakeText;
                self.hazards.note(operation, element, index as usize, in_text);
            }
            if !self.is_plain(operation, &span, actors) {
                self.hazards.call_for(Care::Trial);
            }
            id.counter += 1;
            self.add(span, start)
        });
        outcome.inspect_err(|_| self.retract(change, actors[0]))
    }

    /// Takes back the latest change.
    pub(super) fn retract(&mut self, change: &Change, actor: u32) {
        let start = change.start_op().get() as u32;
        let own = &mut self.actors[actor as usize].1;
        while own.pop_if(|span| self.spans[*span as usize].first.counter >= start).is_some() {
            self.spans.pop();
        }
        if change.seq() == 1 {
            self.actors.pop();
        }
        let latest = &mut self.hazards.latest_recounted;
        *latest = latest.map(|span| span.min(self.spans.len() - 1));
    }

    /// How many spans there are.
    pub(super) fn size(&self) -> usize {
        self.spans.len()
    }

    pub(super) fn actor(&self, index: u32) -> &ActorId {
        &self.actors[index as usize].0
    }

    /// The element of a sequence to which an operation gave a value.
    pub(super) fn element_of(&self, id: Id) -> Option<Id> {
        let span = self.span(self.find(id)?);
        match span.place {
            Place::Element(element) => Some(element),
            Place::Inserted(_) if !span.action.is_mark() => Some(id),
            _ => None,
        }
    }

    /// Checks all that an operation names, and says where it goes.
    fn locate(
        &self,
        id: Id,
        change_start: u32,
        operation: &Operation<'_>,
        actors: &[u32],
    ) -> Result<Span, Refusal> {
        let resolve = |named: Id| {
            let named = Id { actor: actors[named.actor as usize], ..named };
            let is_earlier = named.counter < change_start || named.actor == id.actor;
            let span = self.find(named).filter(|_| is_earlier);
            span.map(|span| (named, span)).ok_or_else(|| misfit("names an unknown operation"))
        };
        let object = operation.object.map(resolve).transpose()?.map_or(ROOT, |(_, span)| span);
        let place = match (self.span(object).action, operation.key, operation.insert) {
            (Action::MakeList, ..) if operation.action.is_mark() => {
                return Err(misfit("puts a mark in a list"));
            }
            (Action::MakeMap, Key::Name(name), false) => Place::Key(self.hasher.hash_one(name)),
            (Action::MakeList | Action::MakeText, Key::Head, true) => {
                Place::Inserted(self.branch_from(ROOT, 0))
            }
            (Action::MakeList | Action::MakeText, Key::Element(element), insert) => {
                let (element, index) = resolve(element)?;
                let span = self.span(index);
                if span.object != object || !matches!(span.place, Place::Inserted(_)) {
                    return Err(misfit("names an element that is not in its sequence"));
                }
                match insert {
                    true => Place::Inserted(self.branch_from(index, element.counter)),
                    false => Place::Element(element),
                }
            }
            _ => return Err(misfit("does not suit the type of its object")),
        };
        for &pred in operation.preds {
            let (pred, index) = resolve(pred)?;
            let span = self.span(index);
            let was_at = match span.place {
                Place::Inserted(_) => Place::Element(pred),
                other => other,
            };
            if span.object != object || was_at != place {
                return Err(misfit("overwrites one that is somewhere else"));
            }
        }
        let nesting = self.span(object).nesting + 1;
        Ok(Span { first: id, length: 1, action: operation.action, object, nesting, place })
    }

    fn is_plain(&self, operation: &Operation<'_>, span: &Span, actors: &[u32]) -> bool {
        let overwrites_values = operation.preds.iter().all(|&pred| {
            let found = self.find(Id { actor: actors[pred.actor as usize], ..pred });
            found.is_some_and(|index| self.span(index).action.puts_plain_value())
        });
        let is_element = matches!(span.place, Place::Element(_));
        overwrites_values
            && (span.action == Action::Delete || (span.action.puts_plain_value() && !is_element))
    }

    fn add(&mut self, span: Span, change_start: u32) -> Result<(), Refusal> {
        let index = self.spans.len() as u32;
        let last = &mut self.spans[index as usize - 1];
        let continues_last = matches!(span.place, Place::Inserted(branch)
            if branch.parent == index - 1 && branch.after + 1 == span.first.counter)
            && (last.action, span.action) == (Action::Set, Action::Set)
            && last.first.actor == span.first.actor
            && last.first.counter >= change_start;
        if continues_last {
            last.length += 1;
        } else if span.action != Action::Delete {
            self.spans.push(span);
            self.actors[span.first.actor as usize].1.push(index);
        }

        if span.action == Action::EndMark {
            // A mark ends with the operation after the one that began it.
            let begin = self.find(Id { counter: span.first.counter - 1, ..span.first });
            let is_paired = begin.is_some_and(|begin| {
                let Span { action, object, .. } = *self.span(begin);
                action == Action::BeginMark && object == span.object && self.precedes(begin, index)
            });
            return is_paired.then_some(()).ok_or_else(|| misfit("ends a mark before it begins"));
        }
        Ok(())
    }

    fn find(&self, id: Id) -> Option<u32> {
        let own = &self.actors[id.actor as usize].1;
        let after = own.partition_point(|&span| self.span(span).first.counter <= id.counter);
        let index = own[after.checked_sub(1)?];
        let span = self.span(index);
        (id.counter - span.first.counter < span.length).then_some(index)
    }

    fn span(&self, index: u32) -> &Span {
        &self.spans[index as usize]
    }

    fn branch(&self, index: u32) -> Branch {
        match self.span(index).place {
            Place::Inserted(branch) => branch,
            _ => Branch::default(),
        }
    }

    /// Jumps follow Myers' skew-binary scheme: two equal jumps in a row merge into one.
    fn branch_from(&self, parent: u32, after: u32) -> Branch {
        let near = self.branch(parent);
        let far = self.branch(near.jump);
        let merges = near.depth - far.depth == far.depth - self.branch(far.jump).depth;
        Branch {
            parent,
            after,
            depth: near.depth + 1,
            jump: if merges { far.jump } else { parent },
        }
    }

    fn ancestor(&self, mut index: u32, depth: u32) -> u32 {
        while self.branch(index).depth > depth {
            let Branch { parent, jump, .. } = self.branch(index);
            index = if self.branch(jump).depth >= depth { jump } else { parent };
        }
        index
    }

    /// Whether the single element `a` comes before `b`, which is the newest in their sequence.
    fn precedes(&self, a: u32, b: u32) -> bool {
        let depth = self.branch(a).depth.min(self.branch(b).depth);
        let (mut a, mut b) = (self.ancestor(a, depth), self.ancestor(b, depth));
        if a == b {
            return true;
        }
        let (left, right) = loop {
            let (left, right) = (self.branch(a), self.branch(b));
            if left.parent == right.parent {
                break (left, right);
            }
            let is_far = left.jump != right.jump;
            (a, b) = if is_far { (left.jump, right.jump) } else { (left.parent, right.parent) };
        };
        // The two paths part at the earlier of two elements in one span. There the other path goes
        // on along that span, and of two siblings the one with the greater id comes first.
        let fork = left.after.min(right.after);
        let rank = |index, branch: Branch| {
            let along = Id { counter: fork + 1, ..self.span(branch.parent).first };
            let id = if branch.after == fork { self.span(index).first } else { along };
            (id.counter, &self.actors[id.actor as usize].0)
        };
        rank(a, left) > rank(b, right)
    }
}

fn misfit(fault: &str) -> Refusal {
    Refusal::invalid(format_args!("an operation {fault}"))
}
