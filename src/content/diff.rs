//! Edits that turn one content into another, for when the real edits are not known.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use similar::{Algorithm, DiffTag, capture_diff_slices_deadline};

use super::{Map, Op, Path, Step, Text, Value, text::same_mark};

/// After this long the search for the fewest edits to a text settles for larger ones.
const TEXT_SEARCH_TIME: Duration = Duration::from_secs(1);

/// The edits in order, each with its container's path. They touch little that is the same in both,
/// so that cursors and concurrent edits keep their place. A plain value is replaced whole.
pub(crate) fn diff(old: &Value, new: &Value) -> Vec<(Path, Op)> {
    let mut differ = Differ::default();
    if !differ.descend(old, new) {
        differ.emit(Op::Is(new.clone()));
    }
    differ.edits
}

/// Likewise for one key of the map `old`, which need not have it yet.
pub(crate) fn diff_key(old: &Value, key: &str, new: &Value) -> Vec<(Path, Op)> {
    let (mut differ, step) = (Differ::default(), [Step::Key(key.to_owned())]);
    differ.child(step[0].clone(), old.at(&step).ok(), new);
    differ.edits
}

#[derive(Default)]
struct Differ {
    path: Path,
    edits: Vec<(Path, Op)>,
}

impl Differ {
    /// Returns false if `old` must be replaced.
    fn descend(&mut self, old: &Value, new: &Value) -> bool {
        match (old, new.bare()) {
            _ if old.same(new) => {}
            (Value::Text(old), Value::Text(new)) => self.text(old, new),
            (Value::List(old), Value::List(new)) => self.list(old, new),
            (Value::Map(old), Value::Map(new)) => self.map(old, new),
            _ => return false,
        }
        true
    }

    fn child(&mut self, step: Step, old: Option<&Value>, new: &Value) {
        self.path.push(step.clone());
        let is_done = old.is_some_and(|old| self.descend(old, new));
        self.path.pop();
        if !is_done {
            self.emit(Op::Set(step, new.clone()));
        }
    }

    fn map(&mut self, old: &Map, new: &Map) {
        for key in old.keys().filter(|key| !new.contains_key(*key)) {
            self.emit(Op::Remove(key.clone()));
        }
        for (key, value) in new {
            self.child(Step::Key(key.clone()), old.get(key), value);
        }
    }

    fn list(&mut self, old: &[Value], new: &[Value]) {
        let same_end =
            old.iter().rev().zip(new.iter().rev()).take_while(|(a, b)| a.same(b)).count();
        let (old, new) = (&old[..old.len() - same_end], &new[..new.len() - same_end]);
        for (index, (old, new)) in old.iter().zip(new).enumerate() {
            self.child(Step::Index(index), Some(old), new);
        }
        if old.len() > new.len() {
            self.emit(Op::Delete(new.len()..old.len()));
        } else if old.len() < new.len() {
            self.emit(Op::Insert(old.len(), new[old.len()..].to_vec()));
        }
    }

    fn text(&mut self, old: &Text, new: &Text) {
        let [old_chars, new_chars] =
            [old, new].map(|text| text.to_string().chars().collect::<Vec<_>>());
        let deadline = Some(Instant::now() + TEXT_SEARCH_TIME);
        let units = |chars: &[char]| chars.iter().map(|it| it.len_utf16()).sum::<usize>();

        let (mut spliced, mut at) = (old.clone(), 0);
        for hunk in capture_diff_slices_deadline(Algorithm::Myers, &old_chars, &new_chars, deadline)
        {
            let (tag, gone, come) = hunk.as_tag_tuple();
            let (gone, come) = (at..at + units(&old_chars[gone]), at..at + units(&new_chars[come]));
            at = come.end;
            if tag != DiffTag::Equal {
                let insert = new.slice(come);
                spliced.splice(gone.clone(), &insert).expect("hunks cut between characters");
                self.emit(Op::Splice(gone, insert));
            }
        }
        self.marks(&spliced, new);
    }

    /// The two have the same characters.
    fn marks(&mut self, old: &Text, new: &Text) {
        let (mut olds, mut news) = (old.spans().peekable(), new.spans().peekable());
        while let (Some((a, has)), Some((b, wants))) = (olds.peek().cloned(), news.peek().cloned())
        {
            let shared = a.start.max(b.start)..a.end.min(b.end);
            for name in has.keys().chain(wants.keys()).collect::<BTreeSet<_>>() {
                let wanted = wants.get(name);
                if !has.get(name).zip(wanted).is_some_and(|(has, wants)| same_mark(has, wants)) {
                    self.emit(Op::Mark(shared.clone(), name.clone(), wanted.cloned()));
                }
            }
            olds.next_if(|(span, _)| span.end == shared.end);
            news.next_if(|(span, _)| span.end == shared.end);
        }
    }

    fn emit(&mut self, op: Op) {
        self.edits.push((self.path.clone(), op));
    }
}
