//! The tree of resources, and the rights that flow down it.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    iter,
    sync::Arc,
};

use syncmux_bus::{Agent, BlobId, Cause, Listing, Permission, Refusal, RoomName};

use super::{Record, placement::MAX_DEPTH};

/// Where a walk upwards stops. No placement leads this far, but a damaged store might.
const MAX_WALK: usize = 4 * MAX_DEPTH;

#[derive(Default)]
pub(crate) struct Index {
    records: HashMap<RoomName, Arc<Record>>,
    /// Each resource is under the parent that it names and, while adrift, under its drive too.
    children: HashMap<RoomName, BTreeSet<RoomName>>,
    /// The live resources that name each blob.
    naming: HashMap<BlobId, BTreeSet<RoomName>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Rights {
    pub(crate) read: bool,
    pub(crate) write: bool,
    pub(crate) append: bool,
}

type Node<'a> = (&'a RoomName, &'a Record);

impl Index {
    pub(crate) fn get(&self, name: &RoomName) -> Option<&Arc<Record>> {
        self.records.get(name)
    }

    pub(super) fn insert(&mut self, name: RoomName, record: Arc<Record>) {
        if let Some(old) = self.records.insert(name.clone(), Arc::clone(&record)) {
            shelves(&old).for_each(|above| unlist(&mut self.children, above, &name));
            live_blob(&old).iter().for_each(|blob| unlist(&mut self.naming, blob, &name));
        }
        for above in shelves(&record) {
            self.children.entry(above.clone()).or_default().insert(name.clone());
        }
        if let Some(blob) = live_blob(&record) {
            self.naming.entry(blob).or_default().insert(name);
        }
    }

    /// What an agent may do in the room of a resource, whose record may be newer than the index's.
    pub(crate) fn permission(
        &self,
        node: Node<'_>,
        agent: Option<Agent>,
    ) -> Result<Permission, Refusal> {
        match self.living_rights(node, agent)? {
            Rights { write: true, .. } => Ok(Permission::Write),
            Rights { read: true, .. } => Ok(Permission::Read),
            _ => Err(no_right("read")),
        }
    }

    /// Checks that each of `agents` may put a resource below `parent`, and returns its drive.
    pub(super) fn admit_below(
        &self,
        parent: &RoomName,
        agents: impl IntoIterator<Item = Option<Agent>>,
    ) -> Result<&RoomName, Refusal> {
        let unknown =
            || Refusal::new(Cause::NotFound, "the parent is not a resource on this gateway");
        let parent = self.node(parent).ok_or_else(unknown)?;
        agents.into_iter().try_for_each(|agent| {
            match self.living_rights(parent, agent)?.append {
                true => Ok(()),
                false => Err(Refusal::new(Cause::Forbidden, "no right to append to the parent")),
            }
        })?;
        Ok(self.drive(parent))
    }

    /// The resources that name `parent` and hang from it, or will once it arrives in its drive.
    pub(super) fn children<'a>(
        &'a self,
        parent: &'a RoomName,
        born_in: &'a RoomName,
    ) -> impl Iterator<Item = Node<'a>> {
        let shelved =
            self.children.get(parent).into_iter().flatten().filter_map(|it| self.node(it));
        shelved.filter(move |(_, child)| {
            child.description.parent.as_ref() == Some(parent)
                && (!child.is_adrift || child.born_in == *born_in)
        })
    }

    /// Whether this resource, or one above it, has been destroyed.
    pub(crate) fn is_gone(&self, name: &RoomName) -> bool {
        self.node(name).is_some_and(|node| self.lineage(node).any(|(_, it)| it.destroyed.is_some()))
    }

    pub(super) fn node(&self, name: &RoomName) -> Option<Node<'_>> {
        self.records.get_key_value(name).map(|(name, record)| (name, &**record))
    }

    pub(super) fn drive<'a>(&'a self, node: Node<'a>) -> &'a RoomName {
        self.lineage(node).last().unwrap_or(node).0
    }

    /// The rights to a resource that has not been destroyed.
    pub(crate) fn living_rights(
        &self,
        node: Node<'_>,
        agent: Option<Agent>,
    ) -> Result<Rights, Refusal> {
        match self.lineage(node).any(|(_, record)| record.destroyed.is_some()) {
            true => Err(gone()),
            false => Ok(self.rights(node, agent)),
        }
    }

    pub(super) fn list(&self, name: &RoomName, agent: Option<Agent>) -> Result<Listing, Refusal> {
        let top = self
            .node(name)
            .ok_or_else(|| Refusal::new(Cause::NotFound, "there is no such resource"))?;
        self.permission(top, agent)?;
        let mut names = self.below(name);
        names.push(name.clone());
        names.sort_unstable();

        // The right to read is inherited, so it holds for all of them.
        let mut listing = Listing::default();
        for name in names {
            let record = &self.records[&name];
            match self.is_gone(&name) {
                true => {
                    listing.destroyed.push((name, record.destroyed.clone().unwrap_or_default()))
                }
                false => listing.resources.push((name, Arc::clone(&record.version))),
            }
        }
        Ok(listing)
    }

    pub(super) fn below(&self, name: &RoomName) -> Vec<RoomName> {
        self.walk_down(name, |above, child| {
            self.parent(&self.records[child]).is_some_and(|it| it.0 == above)
        })
    }

    /// All that is below `name`, or may be once its record has changed.
    pub(super) fn perhaps_below(&self, name: &RoomName) -> Vec<RoomName> {
        self.walk_down(name, |_, _| true)
    }

    pub(super) fn naming(&self, blob: BlobId) -> impl Iterator<Item = Node<'_>> {
        self.naming.get(&blob).into_iter().flatten().filter_map(|name| self.node(name))
    }

    fn rights(&self, node: Node<'_>, agent: Option<Agent>) -> Rights {
        let names = |list: &[Option<Agent>]| list.contains(&None) || list.contains(&agent);
        self.lineage(node).fold(Rights::default(), |rights, (_, record)| {
            let own = &record.description;
            let write =
                rights.write || names(&own.write) || (agent.is_some() && record.creator == agent);
            let read = write || rights.read || names(&own.read);
            Rights { read, write, append: write || rights.append || names(&own.append) }
        })
    }

    /// A resource and those above it, nearest first.
    fn lineage<'a>(&'a self, node: Node<'a>) -> impl Iterator<Item = Node<'a>> {
        iter::successors(Some(node), |(_, record)| self.parent(record)).take(MAX_WALK)
    }

    /// A resource that came before its parent hangs from its drive. It moves to the parent only if
    /// that turns up in the same drive, or anyone could plant a child in a drive yet to be synced.
    fn parent(&self, record: &Record) -> Option<Node<'_>> {
        let named = self.node(record.description.parent.as_ref()?);
        if !record.is_adrift {
            return named;
        }
        named
            .filter(|(_, parent)| parent.born_in == record.born_in)
            .or_else(|| self.node(&record.born_in))
    }

    fn walk_down(
        &self,
        top: &RoomName,
        is_child: impl Fn(&RoomName, &RoomName) -> bool,
    ) -> Vec<RoomName> {
        let (mut found, mut seen, mut next) = (Vec::new(), HashSet::from([top]), vec![top]);
        while let Some(above) = next.pop() {
            for child in self.children.get(above).into_iter().flatten() {
                if is_child(above, child) && seen.insert(child) {
                    found.push(child.clone());
                    next.push(child);
                }
            }
        }
        found
    }
}

pub(crate) fn gone() -> Refusal {
    Refusal::new(Cause::Gone, "the resource has been destroyed")
}

pub(crate) fn no_right(to: &str) -> Refusal {
    Refusal::new(Cause::Forbidden, format_args!("no right to {to} this resource"))
}

fn shelves(record: &Record) -> impl Iterator<Item = &RoomName> {
    record.description.parent.iter().chain(record.is_adrift.then_some(&record.born_in))
}

fn live_blob(record: &Record) -> Option<BlobId> {
    record.description.blob.filter(|_| record.destroyed.is_none())
}

fn unlist<K: Eq + std::hash::Hash>(
    lists: &mut HashMap<K, BTreeSet<RoomName>>,
    key: &K,
    name: &RoomName,
) {
    if lists.get_mut(key).is_some_and(|list| list.remove(name) && list.is_empty()) {
        lists.remove(key);
    }
}
