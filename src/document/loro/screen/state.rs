//! The state of one container, at the start of a shallow snapshot.

use loro::{ContainerID, ContainerType, PeerID};
use syncmux_bus::{Refusal, wire::Reader};

use super::{
    Screen,
    columns::{Runs, columns, fields},
    require,
    values::{Head, container_type, state_container_id},
};

/// The one entry of a table of states that is no container.
const FRONTIERS_KEY: &[u8] = b"fr";

impl Screen {
    pub(super) fn state(&mut self, key: &[u8], state: &[u8]) -> Result<(), Refusal> {
        if key == FRONTIERS_KEY {
            return Ok(());
        }
        let id = ContainerID::try_from_bytes(key).map_err(Refusal::invalid)?;
        self.link_by_name(&id)?;
        let reader = &mut Reader::new(state);
        require(
            container_type(reader.byte()?)? == id.container_type(),
            "a state is of the wrong type",
        )?;
        let _depth = reader.var_uint()?;
        if reader.byte()? != 0 {
            let parent = state_container_id(reader)?;
            self.link_by_name(&parent)?;
            self.link(id.clone(), &parent)?;
        }

        match id.container_type() {
            ContainerType::Map => {
                let content = Head::Map(reader.count()?);
                self.state_value(reader, &id, content, true)
            }
            ContainerType::List => {
                self.items(reader, &id)?;
                start_tables(reader, 1)?;
                self.rows(&columns::<3>(reader)?)
            }
            ContainerType::MovableList => self.movable_list(reader, &id),
            ContainerType::Text => self.text(reader, &id),
            ContainerType::Tree => self.tree(reader),
            _ => Ok(()),
        }
    }

    fn movable_list(&mut self, reader: &mut Reader, id: &ContainerID) -> Result<(), Refusal> {
        self.items(reader, id)?;
        start_tables(reader, 4)?;
        // These are read row by row, so the first column bounds the columns of flags.
        let [hidden_items, _, _] = columns(reader)?;
        self.rows(&[hidden_items])?;
        self.rows(&columns::<3>(reader)?)?;
        self.rows(&columns::<2>(reader)?)?;
        self.rows(&columns::<2>(reader)?)
    }

    fn text(&mut self, reader: &mut Reader, id: &ContainerID) -> Result<(), Refusal> {
        let _text = reader.var_str()?;
        start_tables(reader, 3)?;
        self.rows(&columns::<4>(reader)?)?;
        for _ in 0..reader.count()? {
            let _style_key = reader.var_str()?;
        }
        for _ in 0..reader.count()? {
            fields(reader, 3)?;
            let _key_index = reader.var_uint()?;
            let style = self.state_head(reader, id)?;
            self.state_value(reader, id, style, false)?;
            let _flags = reader.byte()?;
        }
        Ok(())
    }

    fn tree(&mut self, reader: &mut Reader) -> Result<(), Refusal> {
        start_tables(reader, 4)?;
        self.rows(&columns::<2>(reader)?)?;
        let [nodes @ .., position_indexes] = columns::<5>(reader)?;
        self.rows(&nodes)?;
        self.decode_items(Reader::new(position_indexes).count()?)?;
        self.positions(reader.var_bytes()?).map(drop)
    }

    fn items(&mut self, reader: &mut Reader, id: &ContainerID) -> Result<(), Refusal> {
        let content = Head::List(reader.count()?);
        self.state_value(reader, id, content, true)
    }

    /// Counts the rows that the longest of these columns claims.
    pub(super) fn rows(&mut self, columns: &[&[u8]]) -> Result<(), Refusal> {
        let mut rows = 0;
        for column in columns {
            rows = rows.max(Runs::of_numbers(column).count()?);
        }
        self.decode_items(rows)
    }
}

/// Skips the peers, up to the first of the `count` fields that end a state.
fn start_tables(reader: &mut Reader, count: usize) -> Result<(), Refusal> {
    let peers = reader.count()?;
    reader.take(peers * size_of::<PeerID>())?;
    fields(reader, count)
}
