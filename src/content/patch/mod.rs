//! JSON Patch (RFC 6902) as edits to content.

mod assign;
mod pointer;
#[cfg(test)]
mod tests;

use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::Value as Json;
use syncmux_bus::{Cause, Refusal};

use super::{Map, Op, Path, Step, Value};
use pointer::Pointer;

/// A room stands still while it is patched, and a short patch can ask for many long comparisons.
const TIME_LIMIT: Duration = Duration::from_secs(10);

#[derive(Debug, Deserialize, Clone, serde::Serialize)]
#[serde(transparent)]
pub(crate) struct Patch(Vec<Operation>);

/// What a patch must keep to, and what it must know of the document beyond its content.
pub(crate) struct Terms<'a> {
    /// The most that its edits may [weigh](Value::weight).
    pub(crate) weight: usize,
    pub(crate) nesting: usize,
    /// Whether a top-level name that the content lacks is that of an empty root.
    pub(crate) is_root: &'a dyn Fn(&str) -> bool,
}

#[derive(Debug, Deserialize, Clone, serde::Serialize)]
#[serde(tag = "op", rename_all = "lowercase")]
enum Operation {
    Add { path: Pointer, value: Json },
    Remove { path: Pointer },
    Replace { path: Pointer, value: Json },
    Move { from: Pointer, path: Pointer },
    Copy { from: Pointer, path: Pointer },
    Test { path: Pointer, value: Json },
}

/// The content as the operations so far leave it, and the edits that lead there.
struct Patcher<'a> {
    content: Value,
    edits: Vec<(Path, Op)>,
    weight: usize,
    terms: Terms<'a>,
    deadline: Instant,
}

impl Patch {
    pub(crate) fn parse(json: &[u8]) -> Result<Self, Refusal> {
        serde_json::from_slice(json)
            .map_err(|error| Refusal::invalid(format_args!("this is not a JSON Patch: {error}")))
    }

    /// The edits in order, for `content`, which is a map. None leads into a plain value.
    pub(crate) fn edits(
        &self,
        content: Value,
        terms: Terms<'_>,
    ) -> Result<Vec<(Path, Op)>, Refusal> {
        let deadline = Instant::now() + TIME_LIMIT;
        let mut patcher = Patcher { content, edits: Vec::new(), weight: 0, terms, deadline };
        for (index, operation) in self.0.iter().enumerate() {
            patcher.check_time().and_then(|()| patcher.run(operation)).map_err(|why| {
                Refusal::new(why.cause, format_args!("operation {index}: {}", why.detail))
            })?;
        }
        Ok(patcher.edits)
    }
}

impl Patcher<'_> {
    fn run(&mut self, operation: &Operation) -> Result<(), Refusal> {
        match operation {
            Operation::Add { path, value } => self.add(path, literal(value, path.len())),
            Operation::Remove { path } => self.remove(path),
            Operation::Replace { path, value } if self.is_empty_root(path, 1) => {
                self.add(path, literal(value, 1))
            }
            Operation::Replace { path, value } => {
                let (place, _) = path.find(&self.content)?;
                self.put(place, literal(value, path.len()))
            }
            Operation::Move { from, path } if from == path => from.find(&self.content).map(drop),
            Operation::Move { from, path } if path.starts_with(from) => {
                Err(Refusal::invalid(format_args!("{from} cannot be moved into itself")))
            }
            Operation::Move { from, path } => {
                let value = self.copy(from)?;
                self.remove(from)?;
                self.add(path, value)
            }
            Operation::Copy { from, path } => self.add(path, self.copy(from)?),
            Operation::Test { path, value } => {
                let wanted = Value::from_json(value);
                let holds = match self.is_empty_root(path, 1) {
                    true => wanted.is_empty(),
                    false => path.find(&self.content)?.1.to_json() == wanted.to_json(),
                };
                let differs = || Refusal::new(Cause::Conflict, format!("the test of {path} fails"));
                holds.then_some(()).ok_or_else(differs)
            }
        }
    }

    fn add(&mut self, pointer: &Pointer, value: Value) -> Result<(), Refusal> {
        let Some((parent, last)) = pointer.split_last() else {
            return self.put(Path::new(), value);
        };
        if self.is_empty_root(pointer, 2) {
            let is_list = pointer::index(last, 0).is_some();
            let root = if is_list { Value::List(Vec::new()) } else { Value::Map(Map::new()) };
            self.add(&parent, root)?;
        }
        let (mut place, container) = parent.find(&self.content)?;
        match container.bare() {
            Value::Map(_) => {
                place.push(Step::Key(last.to_owned()));
                self.put(place, value)
            }
            Value::List(items) => {
                let index = pointer::index(last, items.len()).ok_or_else(|| pointer.missing())?;
                self.check_depth(pointer.len(), &value)?;
                self.emit(&place, Op::Insert(index, vec![value]))
            }
            _ => Err(pointer.missing()),
        }
    }

    fn remove(&mut self, pointer: &Pointer) -> Result<(), Refusal> {
        let (mut place, _) = pointer.find(&self.content)?;
        match place.pop() {
            Some(Step::Key(key)) => self.emit(&place, Op::Remove(key)),
            Some(Step::Index(index)) => self.emit(&place, Op::Delete(index..index + 1)),
            None => Err(Refusal::invalid("the whole document cannot be removed")),
        }
    }

    /// A part of a plain value is plain wherever it goes.
    fn copy(&self, pointer: &Pointer) -> Result<Value, Refusal> {
        let (place, value) = pointer.find(&self.content)?;
        Ok(match self.plain_around(&place) {
            Some(_) => value.clone().plain(),
            None => value.clone(),
        })
    }

    fn put(&mut self, mut place: Path, value: Value) -> Result<(), Refusal> {
        self.check_depth(place.len(), &value)?;
        self.assign(&mut place, &value)
    }

    /// Makes an edit to the container at `path`. A plain value is written whole.
    fn emit(&mut self, path: &[Step], op: Op) -> Result<(), Refusal> {
        const FITS: &str = "the edit was made from the content";
        self.content.apply(path, &op).expect(FITS);
        let (path, op) = match self.plain_around(path) {
            Some(plain @ [parent @ .., step]) => {
                (parent, Op::Set(step.clone(), self.content.at(plain).expect(FITS).clone()))
            }
            _ => (path, op),
        };
        // The last edit is of no account if this one replaces what it wrote.
        if let (Some((before, Op::Set(old, Value::Plain(_)))), Op::Set(new, Value::Plain(_))) =
            (self.edits.last(), &op)
            && (&**before, old) == (path, new)
        {
            self.weight -= self.edits.pop().map_or(0, |(_, op)| op.weight());
        }
        self.weight += op.weight();
        if self.weight > self.terms.weight {
            let detail = format!(
                "the patch writes over {} characters and values (limits.translation_size)",
                self.terms.weight
            );
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        self.edits.push((path.to_vec(), op));
        self.check_time()
    }

    /// The outermost plain value that `path` leads to or into.
    fn plain_around<'p>(&self, path: &'p [Step]) -> Option<&'p [Step]> {
        let mut ways = (1..=path.len()).map(|depth| &path[..depth]);
        ways.find(|way| matches!(self.content.at(way), Ok(Value::Plain(_))))
    }

    /// Whether a pointer has `length` tokens, and starts at a root that the content does not show.
    fn is_empty_root(&self, pointer: &Pointer, length: usize) -> bool {
        pointer.first().filter(|_| pointer.len() == length).is_some_and(|name| {
            self.content.at(&[Step::Key(name.to_owned())]).is_err() && (self.terms.is_root)(name)
        })
    }

    fn check_depth(&self, above: usize, value: &Value) -> Result<(), Refusal> {
        let limit = self.terms.nesting;
        if above + depth(value) > limit {
            let detail = format!("values would nest over {limit} deep (limits.nesting)");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(())
    }

    fn check_time(&self) -> Result<(), Refusal> {
        if Instant::now() > self.deadline {
            let detail = format!("the patch takes over {TIME_LIMIT:?}; send it in parts");
            return Err(Refusal::new(Cause::TooLarge, detail));
        }
        Ok(())
    }
}

/// A new value, `depth` steps below the top. A string is a text at the top level, and plain further
/// down, which is how the clients of Loro and Yjs expect to find it.
fn literal(json: &Json, depth: usize) -> Value {
    let below = |json| literal(json, depth + 1);
    match json {
        Json::String(_) if depth > 1 => Value::from_json(json).plain(),
        Json::Array(items) => Value::List(items.iter().map(below).collect()),
        Json::Object(entries) => {
            Value::Map(entries.iter().map(|(key, value)| (key.clone(), below(value))).collect())
        }
        _ => Value::from_json(json),
    }
}

fn depth(value: &Value) -> usize {
    match value.bare() {
        Value::List(items) => 1 + items.iter().map(depth).max().unwrap_or(0),
        Value::Map(entries) => 1 + entries.values().map(depth).max().unwrap_or(0),
        _ => 0,
    }
}
