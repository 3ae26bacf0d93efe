//! A private copy of a replica, in which the gateway reads a document as JSON and drafts edits.
//!
//! What it drafts is an ordinary update, which the room may take or refuse. The real replica is
//! never put into the mode for translation, and is none the worse for a draft that fails.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
};

use bytes::Bytes;
use syncmux_bus::{DocumentKind, Refusal};

use super::{
    Limits, Replica,
    translatable::{Edit, Expected, Kind, Root, Translatable},
};
use crate::content::{Map, Op, Patch, Path, Step, Terms, Value, diff};

/// The root map for top-level values that have no root of their own.
const KEYS: &str = "_root";

pub(crate) struct Mirror {
    copy: Box<dyn Replica>,
    /// Kept until the content changes, so that many followers cost one reading.
    json: Option<Bytes>,
    /// Likewise, so that adding to a long list does not cost reading it.
    tail: Option<Tail>,
}

/// The top-level list that was last added to.
struct Tail {
    name: String,
    length: usize,
    roots: Roots,
}

/// The top-level names that are roots. All others are keys of one map.
type Roots = BTreeMap<String, Root>;

/// Takes edits to the flat content, and makes them where each name lives.
struct Draft<'a> {
    copy: &'a mut dyn Translatable,
    expected: Expected<'a>,
    roots: Roots,
    pending: Vec<Edit>,
    /// The names that `pending` edits.
    touched: BTreeSet<String>,
    updates: Vec<Bytes>,
}

impl Mirror {
    /// It writes as the peer made from `author`, which is random.
    pub(crate) fn open(
        kind: DocumentKind,
        original: &mut dyn Replica,
        author: u64,
        limits: Limits,
    ) -> Result<Self, Refusal> {
        // The original has had its say on sizes, and many updates arrive here as one.
        let limits = Limits { update_size: usize::MAX, waiting_size: usize::MAX, ..limits };
        let copy = super::open(kind, &original.since(&[])?, limits)?;
        let mut mirror = Self { copy, json: None, tail: None };
        mirror.content().start(author);
        Ok(mirror)
    }

    /// Takes in what the original has gained. `None` if it must be opened anew.
    pub(crate) fn catch_up(
        mut self,
        original: &mut dyn Replica,
        expected: Expected<'_>,
    ) -> Option<Self> {
        let news = self.copy.import(&original.since(&self.copy.version()).ok()?).ok()?;
        let _of_no_use = self.content().take_edits(expected);
        let tail = self.tail.filter(|_| news.iter().all(Option::is_none));
        Some(Self { json: None, tail, ..self })
    }

    pub(crate) fn json(&mut self, expected: Expected<'_>) -> Bytes {
        let json = self
            .json
            .take()
            .unwrap_or_else(|| flatten(self.content(), expected).0.to_json().to_string().into());
        self.json.insert(json).clone()
    }

    /// The edits that a patch comes to. The copy is as it was.
    pub(crate) fn plan(
        &mut self,
        patch: &Patch,
        expected: Expected<'_>,
        weight: usize,
        nesting: usize,
    ) -> Result<(Roots, Vec<(Path, Op)>), Refusal> {
        let copy = self.content();
        let (content, roots) = flatten(copy, expected);
        let is_root = |name: &str| expected(name).is_some() || copy.has_root(name);
        Ok((roots, patch.edits(content, Terms { weight, nesting, is_root: &is_root })?))
    }

    /// Carries out a plan. The copy is of no more use unless the original takes the updates.
    pub(crate) fn draft(
        &mut self,
        (roots, edits): (Roots, Vec<(Path, Op)>),
        expected: Expected<'_>,
    ) -> Result<Vec<Bytes>, Refusal> {
        (self.json, self.tail) = (None, None);
        let (pending, touched, updates) = Default::default();
        let mut draft = Draft { copy: self.content(), expected, roots, pending, touched, updates };
        edits.into_iter().try_for_each(|(path, op)| draft.edit(path, op))?;
        draft.flush()?;
        Ok(draft.updates)
    }

    /// Drafts new items at the end of the top-level list `name`, which is started if need be.
    pub(crate) fn append(
        &mut self,
        name: &str,
        items: Vec<Value>,
        expected: Expected<'_>,
    ) -> Result<Vec<Bytes>, Refusal> {
        let key = Step::Key(name.to_owned());
        let mut tail = match self.tail.take().filter(|tail| tail.name == name) {
            Some(tail) => tail,
            None => {
                let (content, roots) = flatten(self.content(), expected);
                match content.at(std::slice::from_ref(&key)) {
                    Ok(Value::List(known)) => {
                        Tail { name: name.to_owned(), length: known.len(), roots }
                    }
                    Ok(_) => return Err(Refusal::invalid(format_args!("{name:?} is not a list"))),
                    Err(_) => {
                        let start = (Path::new(), Op::Set(key, Value::List(items)));
                        return self.draft((roots, vec![start]), expected);
                    }
                }
            }
        };
        let end = tail.length;
        tail.length += items.len();
        let updates =
            self.draft((tail.roots.clone(), vec![(vec![key], Op::Insert(end, items))]), expected)?;
        self.tail = Some(tail);
        Ok(updates)
    }

    fn content(&mut self) -> &mut dyn Translatable {
        self.copy.translatable().expect("only the kinds that have content are mirrored")
    }
}

impl Draft<'_> {
    fn edit(&mut self, path: Path, op: Op) -> Result<(), Refusal> {
        let name = op.top_key(&path).expect("the content is a map").to_owned();
        match (&path[..], self.roots.get(&name)) {
            ([], _) if !self.copy.is_one_map() => self.assign(&name, op)?,
            ([_, below @ ..], Some(root)) => self.push(root.clone(), below.to_vec(), op),
            _ => self.push(keys(self.copy), path, op),
        }
        self.touched.insert(name);
        Ok(())
    }

    /// Sets or removes a top-level name, which may move it between a root and a key.
    fn assign(&mut self, name: &str, op: Op) -> Result<(), Refusal> {
        if let Some(root) = self.roots.remove(name) {
            let count = match &op {
                Op::Set(_, number @ (Value::Int(_) | Value::Float(_))) => Some(number),
                _ => None,
            };
            // A counter at zero is not shown.
            let count = count.filter(|it| root.kind == Kind::Counter && !it.same(&Value::Int(0)));
            self.fill(&root, count.unwrap_or(&empty(root.kind)))?;
            if count.is_some() {
                self.roots.insert(name.to_owned(), root);
                return Ok(());
            }
        }
        if let Op::Set(_, value) = &op
            && let Some(root) = self.root_for(name, value)?
        {
            self.push(keys(self.copy), Path::new(), Op::Remove(name.to_owned()));
            if value.is_empty() && !self.copy.has_root(name) {
                self.announce(&root);
            }
            self.fill(&root, value)?;
            self.roots.insert(name.to_owned(), root);
            return Ok(());
        }
        self.push(keys(self.copy), Path::new(), op);
        Ok(())
    }

    fn root_for(&mut self, name: &str, value: &Value) -> Result<Option<Root>, Refusal> {
        let kind = match value {
            _ if name == KEYS => return Ok(None),
            Value::Text(_) => Kind::Text,
            Value::Map(_) => Kind::Map,
            Value::List(_) if (self.expected)(name) == Some(Kind::MovableList) => Kind::MovableList,
            Value::List(_) => Kind::List,
            _ => return Ok(None),
        };
        self.flush_for(name)?;
        Ok(self.copy.root_for(name, kind))
    }

    fn fill(&mut self, root: &Root, value: &Value) -> Result<(), Refusal> {
        self.flush_for(&root.name)?;
        for (path, op) in diff(&self.copy.read(root), value) {
            self.push(root.clone(), path, op);
        }
        self.touched.insert(root.name.clone());
        Ok(())
    }

    /// A root exists only once it has been written to, and a later patch must find an empty one.
    fn announce(&mut self, root: &Root) {
        let ops = match root.kind {
            Kind::Text => [Op::Splice(0..0, " ".into()), Op::Splice(0..1, "".into())],
            Kind::Map => [Op::Set(Step::Key(KEYS.into()), Value::Null), Op::Remove(KEYS.into())],
            _ => [Op::Insert(0, vec![Value::Null]), Op::Delete(0..1)],
        };
        ops.into_iter().for_each(|op| self.push(root.clone(), Path::new(), op));
    }

    fn push(&mut self, root: Root, path: Path, op: Op) {
        self.pending.push(Edit { root, path, op });
    }

    /// Comes before a look at what the copy has under `name`.
    fn flush_for(&mut self, name: &str) -> Result<(), Refusal> {
        if self.touched.contains(name) { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> Result<(), Refusal> {
        self.touched.clear();
        if self.pending.is_empty() {
            return Ok(());
        }
        let applied = self.copy.apply(&mem::take(&mut self.pending))?;
        if applied.is_astray {
            return Err(Refusal::invalid("the document's CRDT cannot hold what the patch writes"));
        }
        self.updates.extend(applied.updates);
        Ok(())
    }
}

/// The content as one map, without what is foreign. Of several holders of a name the first counts.
fn flatten(copy: &mut dyn Translatable, expected: Expected<'_>) -> (Value, Roots) {
    let (filled, keys) = (copy.roots(expected), keys(copy));
    let Value::Map(mut entries) = copy.read(&keys) else { unreachable!("a map reads as a map") };
    let mut roots = Roots::new();
    for root in filled {
        let is_foreign = matches!(root.kind, Kind::Foreign(_));
        if root != keys && !is_foreign && !entries.contains_key(&root.name) {
            entries.insert(root.name.clone(), copy.read(&root));
            roots.insert(root.name.clone(), root);
        }
    }
    let mut content = Value::Map(entries);
    content.domesticate(&mut Path::new(), &mut |_, _| {});
    (content, roots)
}

fn keys(copy: &dyn Translatable) -> Root {
    if copy.is_one_map() { Root::whole() } else { Root { name: KEYS.into(), kind: Kind::Map } }
}

fn empty(kind: Kind) -> Value {
    match kind {
        Kind::Text => Value::Text("".into()),
        Kind::Map => Value::Map(Map::new()),
        Kind::List | Kind::MovableList => Value::List(Vec::new()),
        Kind::Counter | Kind::Foreign(_) => Value::Int(0),
    }
}
