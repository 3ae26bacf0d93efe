//! Makes a replica the same as the content by diff, whatever it holds now.

use syncmux_bus::Refusal;

use super::{
    Side, Translator,
    homes::{self, Place},
    output::at_root,
};
use crate::{
    content::{self, Map, Op, Path, Value},
    document::translatable::Root,
};

/// How often a replica is sent the difference before the translator gives up on it. Once is enough
/// unless its library has a surprise.
const ATTEMPTS: usize = 3;

#[derive(PartialEq)]
enum Alignment {
    Same,
    Mended,
    Stuck,
}

impl Translator {
    /// Makes a side hold what the content has under `names`. Returns whether it had to change.
    pub(super) fn align(
        &mut self,
        side: &mut Side<'_>,
        mut names: Vec<String>,
    ) -> Result<bool, Refusal> {
        names.retain(|name| self.entries().contains_key(name));
        let (mut has_changed, mut keyed) = (false, Vec::new());
        for name in names {
            let place = self.settle(side, &name, false);
            if let Place::Root(kind) = place {
                let difference = |has: &Value, wanted: &Map| content::diff(has, &wanted[&name]);
                let alignment = self.converge(side, &homes::root(&name, kind), difference)?;
                has_changed |= alignment != Alignment::Same;
                if alignment != Alignment::Stuck {
                    continue;
                }
                // A counter cannot reach every number, and another kind may have overrun a root.
                self.vacate(side, vec![(name.clone(), place)])?;
                self.homes.set_place(side.crdt, &name, Place::Key);
            }
            keyed.push(name);
        }
        if keyed.is_empty() {
            return Ok(has_changed);
        }

        let difference = |has: &Value, wanted: &Map| {
            keyed.iter().flat_map(|name| content::diff_key(has, name, &wanted[name])).collect()
        };
        match self.converge(side, &side.keys(), difference)? {
            Alignment::Same => Ok(has_changed),
            Alignment::Mended => Ok(true),
            Alignment::Stuck => Err(Refusal::invalid(format_args!(
                "the content cannot be written as {}",
                side.crdt
            ))),
        }
    }

    /// Edits a root until there is no `difference` between it and the content.
    fn converge(
        &mut self,
        side: &mut Side<'_>,
        root: &Root,
        difference: impl Fn(&Value, &Map) -> Vec<(Path, Op)>,
    ) -> Result<Alignment, Refusal> {
        for attempt in 0..=ATTEMPTS {
            let edits = at_root(root, difference(&self.read(side, root), self.entries()));
            match attempt {
                0 if edits.is_empty() => return Ok(Alignment::Same),
                _ if edits.is_empty() => return Ok(Alignment::Mended),
                ATTEMPTS => {}
                _ => _ = self.apply(side, &edits)?,
            }
        }
        Ok(Alignment::Stuck)
    }
}
