//! Plain values, which nest. Operations and states encode them differently.

use loro::{ContainerID, ContainerType, Counter, ID};
use syncmux_bus::{Refusal, wire::Reader};

use super::{Screen, columns::signed, entry};
use crate::document::loro::nesting::too_deep;

/// The start of a value.
#[derive(Clone, Copy)]
pub(super) enum Head {
    Scalar,
    /// This many values follow.
    List(usize),
    /// This many values follow, each behind its key.
    Map(usize),
}

/// The operation that a value belongs to.
pub(super) struct Site<'a> {
    pub(super) id: ID,
    pub(super) container: &'a ContainerID,
    pub(super) keys: &'a [&'a str],
}

impl Screen {
    /// Reads an operation's value, which may be `wrapped` in a list that is no level of its own.
    pub(super) fn operation_value(
        &mut self,
        reader: &mut Reader,
        site: &Site,
        wrapped: bool,
    ) -> Result<Head, Refusal> {
        let head = self.operation_head(reader, site, 0)?;
        self.walk(head, wrapped, |screen, keyed, place| {
            if keyed {
                // The library copies the key for each use.
                screen.decode(entry(site.keys, reader.var_uint()?)?.len())?;
            }
            // The items of a list take the ids that follow the operation's.
            screen.operation_head(reader, site, if let Head::List(_) = head { place } else { 0 })
        })?;
        Ok(head)
    }

    /// Reads the rest of a value in the state of `container`, or, if `wrapped`, all of its content.
    pub(super) fn state_value(
        &mut self,
        reader: &mut Reader,
        container: &ContainerID,
        head: Head,
        wrapped: bool,
    ) -> Result<(), Refusal> {
        self.walk(head, wrapped, |screen, keyed, _| {
            if keyed {
                reader.var_str()?;
            }
            screen.state_head(reader, container)
        })
    }

    pub(super) fn state_head(
        &mut self,
        reader: &mut Reader,
        container: &ContainerID,
    ) -> Result<Head, Refusal> {
        match reader.var_uint()? {
            0 => {}
            1 => _ = reader.byte()?,
            2 => _ = reader.take(size_of::<f64>())?,
            3 => _ = reader.var_uint()?,
            4 => _ = reader.var_str()?,
            5 => return Ok(Head::List(reader.count()?)),
            6 => return Ok(Head::Map(reader.count()?)),
            7 => self.link(state_container_id(reader)?, container)?,
            8 => _ = reader.var_bytes()?,
            _ => return Err(Refusal::invalid("a value is of an unknown kind")),
        }
        Ok(Head::Scalar)
    }

    pub(super) fn link(&mut self, child: ContainerID, parent: &ContainerID) -> Result<(), Refusal> {
        self.link_by_name(&child)?;
        self.found.links.push((child, parent.clone()));
        // A container costs far more than a value.
        self.decode_items(4)
    }

    fn operation_head(
        &mut self,
        reader: &mut Reader,
        site: &Site,
        place: usize,
    ) -> Result<Head, Refusal> {
        match reader.byte()? {
            0..=2 => {}
            3 => skip_integer(reader)?,
            4 => _ = reader.take(size_of::<f64>())?,
            5 | 6 => _ = reader.var_bytes()?,
            7 => return Ok(Head::List(reader.count()?)),
            8 => return Ok(Head::Map(reader.count()?)),
            9 => {
                let id = ID::new(site.id.peer, site.id.counter.wrapping_add(place as Counter));
                let child = ContainerID::new_normal(id, container_type(reader.byte()?)?);
                self.link(child, site.container)?;
            }
            _ => return Err(Refusal::invalid("a value is of an unknown kind")),
        }
        Ok(Head::Scalar)
    }

    /// Calls `next` for each value below `head`, with whether it has a key, and the place in `head`
    /// of the item that it is part of.
    fn walk(
        &mut self,
        mut head: Head,
        wrapped: bool,
        mut next: impl FnMut(&mut Self, bool, usize) -> Result<Head, Refusal>,
    ) -> Result<(), Refusal> {
        let mut open: Vec<(usize, bool)> = Vec::new();
        let mut items = 0;
        loop {
            if let Head::List(count) | Head::Map(count) = head {
                self.decode_items(count)?;
                open.push((count, matches!(head, Head::Map(_))));
                if open.len() - usize::from(wrapped) > self.limits.nesting {
                    return Err(too_deep("values", self.limits.nesting));
                }
            }
            while open.pop_if(|(left, _)| *left == 0).is_some() {}
            items += usize::from(open.len() == 1);
            let Some((left, keyed)) = open.last_mut() else { return Ok(()) };
            *left -= 1;
            head = next(self, *keyed, items - 1)?;
        }
    }
}

/// The library imports a container of a type that it does not know, but cannot load it again.
pub(super) fn container_type(byte: u8) -> Result<ContainerType, Refusal> {
    match ContainerType::try_from_u8(byte) {
        Ok(ContainerType::Unknown(_)) | Err(_) => {
            Err(Refusal::invalid(format_args!("container type {byte} is unknown")))
        }
        Ok(known) => Ok(known),
    }
}

/// Skips a signed LEB128 integer.
pub(super) fn skip_integer(reader: &mut Reader) -> Result<(), Refusal> {
    while reader.byte()? >= 0x80 {}
    Ok(())
}

/// A container's id as states write it, with the types under an older numbering.
pub(super) fn state_container_id(reader: &mut Reader) -> Result<ContainerID, Refusal> {
    use ContainerType::{List, Map, MovableList, Text, Tree};
    let kind = |byte: u8| {
        let renumbered = [Text, Map, List, MovableList, Tree].get(usize::from(byte)).copied();
        renumbered.map_or_else(|| container_type(byte), Ok)
    };
    match reader.var_uint()? {
        0 => Ok(ContainerID::Root {
            name: reader.var_str()?.into(),
            container_type: kind(reader.byte()?)?,
        }),
        1 => Ok(ContainerID::Normal {
            peer: reader.var_uint()?,
            counter: signed(reader)? as Counter,
            container_type: kind(reader.byte()?)?,
        }),
        _ => Err(Refusal::invalid("a container's id is malformed")),
    }
}
