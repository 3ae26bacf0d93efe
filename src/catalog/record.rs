//! What the catalog knows of one resource, and its bytes in the store.

use bytes::Bytes;
use syncmux_bus::{
    Agent, BlobId, Counters, Description, Refusal, RoomName, Term,
    wire::{Reader, Writer},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) version: Counters,
    pub(crate) description: Description,
    /// It may write until the resource's own list names it, or until someone else changes that list
    /// below a drive. From then on the list decides.
    pub(crate) creator: Option<Agent>,
    /// Who made it name its blob.
    pub(crate) blob_by: Option<Agent>,
    /// The drive that it was created in.
    pub(crate) born_in: RoomName,
    /// Its parent had not arrived, so nobody's right to put it there was checked.
    pub(crate) is_adrift: bool,
    /// The evidence, once it has been destroyed.
    pub(crate) destroyed: Option<Bytes>,
}

impl Record {
    /// Whether the two give everyone the same rights, here and below.
    pub(crate) fn governs_like(&self, other: &Self) -> bool {
        self.authority() == other.authority()
    }

    fn authority(&self) -> impl PartialEq + '_ {
        let Description { parent, read, write, append, .. } = &self.description;
        (parent, read, write, append, self.creator, self.is_adrift, self.destroyed.is_some())
    }

    /// `docs/storage.md` gives the layout.
    pub(crate) fn encode(&self) -> Bytes {
        let Description { parent, read, write, append, blob, terms, .. } = &self.description;
        let mut out = Vec::new();
        put_list(&mut out, self.version.iter(), |out, &(peer, counter)| {
            out.put_var_uint(peer);
            out.put_var_uint(counter as u64);
        });
        out.put_var_bytes(self.born_in.as_str().as_bytes());
        out.push(self.is_adrift.into());
        put_list(&mut out, parent.iter(), |out, name| out.put_var_bytes(name.as_str().as_bytes()));
        put_agent(&mut out, &self.creator);
        for agents in [read, write, append] {
            put_list(&mut out, agents.iter(), put_agent);
        }
        put_list(&mut out, blob.iter(), |out, blob| out.extend(blob.0));
        put_agent(&mut out, &self.blob_by);
        put_list(&mut out, terms.iter(), |out, term| out.extend(term.0.to_be_bytes()));
        put_list(&mut out, self.destroyed.iter(), |out, evidence| out.put_var_bytes(evidence));
        out.into()
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Refusal> {
        let reader = &mut Reader::new(bytes);
        let version = list(reader, |reader| Ok((reader.var_uint()?, reader.var_uint()? as i32)))?;
        let (born_in, is_adrift) = (name(reader)?, reader.byte()? != 0);
        let mut description = Description::default();
        description.parent = list(reader, name)?.pop();
        let creator = agent(reader)?;
        for agents in [&mut description.read, &mut description.write, &mut description.append] {
            *agents = list(reader, agent)?;
        }
        description.blob = list(reader, |reader| Ok(BlobId(reader.array()?)))?.pop();
        let blob_by = agent(reader)?;
        description.terms = list(reader, |reader| Ok(Term(u64::from_be_bytes(reader.array()?))))?;
        let destroyed =
            list(reader, |reader| Ok(Bytes::copy_from_slice(reader.var_bytes()?)))?.pop();
        Ok(Self {
            version: version.into(),
            description,
            creator,
            blob_by,
            born_in,
            is_adrift,
            destroyed,
        })
    }
}

/// An optional value is a list of none or one.
fn put_list<T>(
    out: &mut Vec<u8>,
    items: impl ExactSizeIterator<Item = T>,
    put: impl Fn(&mut Vec<u8>, T),
) {
    out.put_var_uint(items.len() as u64);
    items.for_each(|item| put(out, item));
}

fn put_agent(out: &mut Vec<u8>, agent: &Option<Agent>) {
    put_list(out, agent.iter(), |out, agent| out.extend(agent.0));
}

fn list<T>(
    reader: &mut Reader<'_>,
    item: impl Fn(&mut Reader<'_>) -> Result<T, Refusal>,
) -> Result<Vec<T>, Refusal> {
    (0..reader.count()?).map(|_| item(reader)).collect()
}

fn agent(reader: &mut Reader<'_>) -> Result<Option<Agent>, Refusal> {
    Ok(list(reader, |reader| Ok(Agent(reader.array()?)))?.pop())
}

fn name(reader: &mut Reader<'_>) -> Result<RoomName, Refusal> {
    RoomName::new(reader.var_str()?)
}
