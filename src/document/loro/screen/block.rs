//! A block: a run of one peer's changes, with their operations in columns.

use loro::{ContainerID, ContainerType, Counter, ID, IdSpan, PeerID, TreeID};
use syncmux_bus::{Refusal, wire::Reader};

use super::{
    Screen,
    columns::{Runs, fields, lone_table, second_differences, signed, skip_flags},
    entry, require,
    values::{Head, Site, container_type, skip_integer},
};

/// The library cuts blocks at 4 KiB by its own estimate, in which an operation takes a byte or
/// more. So a real block has no more operations than this beyond one for each of its bytes.
const MAX_FREE_OPERATIONS: usize = 4096;

/// What a block's operations refer to by index.
struct Tables<'a> {
    peers: Vec<PeerID>,
    keys: Vec<&'a str>,
    containers: Vec<ContainerID>,
    positions: Vec<usize>,
}

impl Screen {
    /// Returns the id of the block's last operation.
    pub(super) fn block(&mut self, block: &[u8]) -> Result<ID, Refusal> {
        let mut reader = Reader::new(block);
        let start = counter(reader.var_uint()?)?;
        let end = counter(reader.var_uint()?.saturating_add(start as u64))?;
        let _lamports = (reader.var_uint()?, reader.var_uint()?);
        let changes = reader.count()?;
        let mut sections = [&[][..]; 8];
        for section in &mut sections {
            *section = reader.var_bytes()?;
        }
        reader.finish()?;
        let [header, notes, containers, keys, positions, operations, deletions, values] = sections;

        let mut header = Reader::new(header);
        let peers = (0..header.count()?).map(|_| header.array().map(PeerID::from_le_bytes));
        let peers = peers.collect::<Result<Vec<_>, _>>()?;
        let peer = *entry(&peers, 0)?;
        let change_ends = change_ends(&mut header, changes, start, end)?;
        let first = ID::new(peer, start);
        // The flags of the changes that follow their own peer's last. A run of `false` comes first.
        if header.rest().starts_with(&[0]) {
            require(start > 0, "a dependency is malformed")?;
            self.found.needs.extend_to_include_end_id(first);
        }
        self.dependencies(header, changes, &peers)?;
        second_differences(&mut Reader::new(notes), changes, |_timestamp| Ok(()))?;

        let keys = read_keys(keys)?;
        let containers = self.containers(containers, &peers, &keys)?;
        let tables = Tables { peers, keys, containers, positions: self.positions(positions)? };
        let operations = lone_table(operations)?;
        let count = Runs::of_numbers(operations[0]).count()?;
        require(count <= block.len() + MAX_FREE_OPERATIONS, "a block claims too many operations")?;
        self.decode_items(changes + tables.keys.len() + count)?;
        let deletions = if deletions.is_empty() { [&[][..]; 3] } else { lone_table(deletions)? };
        for column in deletions {
            require(
                Runs::of_numbers(column).count()? <= count,
                "a block claims too many deletions",
            )?;
        }
        self.operations(first, &change_ends, &tables, operations, deletions[2], values)?;

        self.found.spans.push(IdSpan::new(peer, start, end));
        self.found.ends.extend_to_include_end_id(ID::new(peer, end));
        Ok(ID::new(peer, end - 1))
    }

    /// The length of each position in a tree. Each repeats a prefix of the one before it.
    pub(super) fn positions(&mut self, table: &[u8]) -> Result<Vec<usize>, Refusal> {
        if table.is_empty() {
            return Ok(Vec::new());
        }
        let [prefixes, suffixes] = lone_table(table)?;
        self.rows(&[prefixes])?;
        let (mut prefixes, mut suffixes) = (Runs::of_numbers(prefixes), Reader::new(suffixes));
        let count = if suffixes.rest().is_empty() { 0 } else { suffixes.count()? };
        let mut length = || {
            let length = (prefixes.next()? as usize).saturating_add(suffixes.var_bytes()?.len());
            self.decode(length).map(|()| length)
        };
        (0..count).map(|_| length()).collect()
    }

    fn dependencies(
        &mut self,
        mut header: Reader,
        changes: usize,
        peers: &[PeerID],
    ) -> Result<(), Refusal> {
        skip_flags(&mut header, changes as u64)?;
        let mut counts = Runs::of_numbers(header.rest());
        let mut total = 0usize;
        for _ in 0..changes {
            total = total.saturating_add(counts.next()? as usize);
        }
        let rest = counts.finish()?.rest();
        require(total / 8 <= rest.len(), "a block claims too many dependencies")?;
        self.decode_items(total)?;

        let mut indexes = Runs::of_numbers(rest);
        let owners = (0..total).map(|_| indexes.next()).collect::<Result<Vec<_>, _>>()?;
        let (mut header, mut owners) = (indexes.finish()?, owners.into_iter());
        second_differences(&mut header, total, |last| {
            let peer = *entry(peers, owners.next().unwrap_or_default())?;
            let end = counter(last.saturating_add(1))?;
            self.found.needs.extend_to_include_end_id(ID::new(peer, end));
            require(end > 0 && peer != peers[0], "a dependency is malformed")
        })?;
        second_differences(&mut header, changes - 1, |_lamport| Ok(()))
    }

    fn containers(
        &mut self,
        table: &[u8],
        peers: &[PeerID],
        keys: &[&str],
    ) -> Result<Vec<ContainerID>, Refusal> {
        let reader = &mut Reader::new(table);
        let mut containers = Vec::new();
        for _ in 0..reader.count()? {
            fields(reader, 4)?;
            let (is_root, container_type) = (reader.byte()? != 0, container_type(reader.byte()?)?);
            let (peer, number) = (reader.var_uint()?, signed(reader)?);
            let id = if is_root {
                let name = *entry(keys, number)?;
                self.decode(name.len())?;
                ContainerID::Root { name: name.into(), container_type }
            } else {
                ContainerID::new_normal(
                    ID::new(*entry(peers, peer)?, counter(number)?),
                    container_type,
                )
            };
            self.link_by_name(&id)?;
            self.found.uses.push((id.clone(), None));
            containers.push(id);
        }
        Ok(containers)
    }

    /// Checks that the operations fill the changes exactly. The library takes that on trust.
    fn operations(
        &mut self,
        mut id: ID,
        change_ends: &[Counter],
        tables: &Tables,
        [containers, _places, kinds, lengths]: [&[u8]; 4],
        deleted_lengths: &[u8],
        values: &[u8],
    ) -> Result<(), Refusal> {
        let (mut containers, mut kinds) = (Runs::of_numbers(containers), Runs::of_bytes(kinds));
        let (mut lengths, mut deleted) =
            (Runs::of_numbers(lengths), Runs::of_numbers(deleted_lengths));
        let mut values = Reader::new(values);
        for &end in change_ends {
            while id.counter < end {
                let container = entry(&tables.containers, containers.next_sum()?)?;
                let site = Site { id, container, keys: &tables.keys };
                let length =
                    self.operation(kinds.next()?, &site, tables, &mut values, &mut deleted)?;
                let fits = (1..=(end - id.counter) as u64).contains(&length);
                require(fits && length == lengths.next()?, "an operation has the wrong length")?;
                id.counter += length as Counter;
            }
        }
        Ok(containers.finish()?.finish()?)
    }

    /// Reads an operation's value, and returns how many counters the operation takes.
    fn operation(
        &mut self,
        kind: u64,
        site: &Site,
        tables: &Tables,
        values: &mut Reader,
        deleted: &mut Runs,
    ) -> Result<u64, Refusal> {
        let container_type = site.container.container_type();
        let is_list = matches!(container_type, ContainerType::List | ContainerType::MovableList);
        let is_text = container_type == ContainerType::Text;
        match kind & 0x7f {
            NULL | TRUE | FALSE | DELETE_KEY => {}
            INTEGER | DELTA => skip_integer(values)?,
            FLOAT => _ = values.take(size_of::<f64>())?,
            STRING if is_text => return Ok(values.var_str()?.chars().count() as u64),
            DELETE_RANGE if is_text || is_list => return Ok(deleted.next_sum()?.unsigned_abs()),
            DELETE_RANGE => {}
            CONTAINER_INDEX => skip_numbers(values, 1)?,
            VALUE => match self.operation_value(values, site, is_list)? {
                Head::List(items) if is_list => return Ok(items as u64),
                _ => {}
            },
            STYLE => {
                let _flags = values.byte()?;
                skip_numbers(values, 2)?;
                self.operation_value(values, site, false)?;
            }
            MOVE_ITEM => skip_numbers(values, 3)?,
            SET_ITEM => {
                skip_numbers(values, 2)?;
                self.operation_value(values, site, false)?;
            }
            MOVE_NODE => self.move_node(values, site, tables)?,
            OLD_MOVE_NODE => return Err(Refusal::invalid("a tree operation is in an old format")),
            _ => _ = values.var_bytes()?,
        }
        Ok(1)
    }

    fn move_node(
        &mut self,
        values: &mut Reader,
        site: &Site,
        tables: &Tables,
    ) -> Result<(), Refusal> {
        let read_node = |values: &mut Reader| {
            let peer = *entry(&tables.peers, values.var_uint()?)?;
            Ok::<_, Refusal>(TreeID::new(peer, counter(values.var_uint()?)?))
        };
        let node = read_node(values)?;
        // The library copies the position for each use. A deletion names none.
        let position = entry(&tables.positions, values.var_uint()?);
        self.decode(position.copied().unwrap_or(0))?;
        let parent = if values.byte()? == 0 { Some(read_node(values)?) } else { None };

        let is_new = node.id() == site.id;
        if is_new {
            self.link(node.associated_meta_container(), site.container)?;
        }
        require(!is_new || parent != Some(node), "a tree node is its own parent")?;
        require(!is_new || parent != Some(TreeID::delete_root()), "a tree node deletes itself")?;
        let used = [(!is_new).then_some(node), parent.filter(|parent| !parent.is_deleted_root())];
        for node in used.into_iter().flatten() {
            self.found.uses.push((node.associated_meta_container(), Some(site.container.clone())));
        }
        Ok(())
    }
}

/// The counter at which each change ends. The header gives the length of all but the last.
fn change_ends(
    header: &mut Reader,
    changes: usize,
    mut start: Counter,
    end: Counter,
) -> Result<Vec<Counter>, Refusal> {
    require(changes > 0, "a block has no changes")?;
    let mut ends = Vec::new();
    for left in (0..changes).rev() {
        let next = match left {
            0 => end,
            _ => counter(header.var_uint()?.saturating_add(start as u64))?,
        };
        require(next > start, "a change is empty")?;
        ends.push(next);
        start = next;
    }
    Ok(ends)
}

fn read_keys(table: &[u8]) -> Result<Vec<&str>, Refusal> {
    let (mut reader, mut keys) = (Reader::new(table), Vec::new());
    while !reader.rest().is_empty() {
        keys.push(reader.var_str()?);
    }
    Ok(keys)
}

fn counter(number: impl TryInto<Counter>) -> Result<Counter, Refusal> {
    let counter = number.try_into().ok().filter(|&counter| counter >= 0);
    counter.ok_or_else(|| Refusal::invalid("a counter is out of range"))
}

fn skip_numbers(reader: &mut Reader, count: usize) -> Result<(), Refusal> {
    Ok((0..count).try_for_each(|_| reader.var_uint().map(drop))?)
}

// The kinds of an operation's value. Any other is bytes behind their length.
const NULL: u64 = 0;
const TRUE: u64 = 1;
const FALSE: u64 = 2;
const INTEGER: u64 = 3;
const FLOAT: u64 = 4;
pub(in crate::document::loro) const STRING: u64 = 5;
const CONTAINER_INDEX: u64 = 7;
const DELETE_KEY: u64 = 8;
const DELETE_RANGE: u64 = 9;
const DELTA: u64 = 10;
const VALUE: u64 = 11;
const STYLE: u64 = 12;
const OLD_MOVE_NODE: u64 = 13;
const MOVE_ITEM: u64 = 14;
const SET_ITEM: u64 = 15;
const MOVE_NODE: u64 = 16;
