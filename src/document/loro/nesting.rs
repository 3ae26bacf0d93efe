//! Bounds how deep containers nest, whatever the order in which they arrive.
//!
//! The library follows a container's parents by recursion, so a long chain or a loop would overflow
//! the stack.

use std::{collections::HashMap, mem};

use loro::ContainerID;
use syncmux_bus::{Cause, Refusal};

/// A container, and the one that holds it.
pub(super) type Link = (ContainerID, ContainerID);

/// Every container that has a parent or a child.
#[derive(Default)]
pub(super) struct Nesting {
    nodes: HashMap<ContainerID, Node>,
    /// What the links since the last commit have overwritten.
    undo: HashMap<ContainerID, Option<Node>>,
}

#[derive(Clone, Default)]
struct Node {
    parent: Option<ContainerID>,
    /// The levels of containers below. A depth could not be known while an ancestor is on its way.
    height: usize,
}

impl Nesting {
    /// Adds a link, which stands once it is [committed](Self::commit).
    pub(super) fn link(&mut self, (child, parent): &Link, limit: usize) -> Result<(), Refusal> {
        let Node { parent: known, mut height } = self.node(child);
        match known {
            Some(known) if known == *parent => return Ok(()),
            Some(_) => return Err(Refusal::invalid("a container has two parents")),
            None => self.set(child, Node { parent: Some(parent.clone()), height }),
        }
        let mut next = Some(parent.clone());
        while let Some(ancestor) = next {
            if ancestor == *child {
                return Err(Refusal::invalid("a container lies inside itself"));
            }
            height += 1;
            let node = self.node(&ancestor);
            if node.height >= height {
                break;
            }
            if height > limit {
                return Err(too_deep("containers", limit));
            }
            next = node.parent.clone();
            self.set(&ancestor, Node { height, ..node });
        }
        Ok(())
    }

    pub(super) fn parent(&self, id: &ContainerID) -> Option<&ContainerID> {
        self.nodes.get(id)?.parent.as_ref()
    }

    pub(super) fn commit(&mut self) {
        self.undo = HashMap::new();
    }

    pub(super) fn roll_back(&mut self) {
        for (id, before) in mem::take(&mut self.undo) {
            match before {
                Some(node) => self.nodes.insert(id, node),
                None => self.nodes.remove(&id),
            };
        }
    }

    fn node(&self, id: &ContainerID) -> Node {
        self.nodes.get(id).cloned().unwrap_or_default()
    }

    fn set(&mut self, id: &ContainerID, node: Node) {
        let before = self.nodes.insert(id.clone(), node);
        self.undo.entry(id.clone()).or_insert(before);
    }
}

pub(super) fn too_deep(what: &str, limit: usize) -> Refusal {
    Refusal::new(Cause::TooLarge, format_args!("{what} are deeper than nesting ({limit} levels)"))
}
