//! Bridged rooms, with clients of all three CRDTs: a test for each rule, and a simulation.

mod author;
mod client;
mod edits;
mod faults;
mod linking;
mod names;
mod resources;
mod simulation;
mod world;

use serde_json::{Value as Json, json};

use self::{client::KEYS, world::World};
use crate::{
    config::Crdt,
    content::{Op, Path, Step, Value},
    document::translatable::{Edit, Kind, Root},
};

const BRIDGE: &str = "[[bridge]]\nrooms = '*'\n";

const LORO: usize = 0;
const YJS: usize = 1;
const AUTOMERGE: usize = 2;
const ALL: [usize; 3] = [LORO, YJS, AUTOMERGE];

/// Added to one of those, the second client of its kind.
const OTHER: usize = 3;

impl World {
    /// A bridged room with these clients in it. `more` goes on with the bridge's rule.
    fn bridged(more: &str, peers: &[usize]) -> Self {
        let mut world = Self::new(&format!("{BRIDGE}{more}"), 0);
        world.gather(peers);
        world
    }

    fn gather(&mut self, peers: &[usize]) {
        peers.iter().for_each(|&peer| self.join(peer));
        self.settle();
    }

    /// Starts the gateway again with another config, and these clients.
    fn reconfigure(&mut self, config: &str, peers: &[usize]) {
        self.config = config.to_owned();
        self.crash();
        self.gather(peers);
    }

    /// Makes an edit that nobody has heard of yet.
    fn draft(&mut self, peer: usize, edit: Edit) {
        self[peer].client.edit(&edit.root, &edit.path, &edit.op);
        self[peer].commit();
    }

    fn edit(&mut self, peer: usize, edit: Edit) {
        self.draft(peer, edit);
        self.settle();
    }

    /// A client's document as it is laid out there. A name with several roots has their kinds too.
    fn json(&self, peer: usize) -> Json {
        let (holdings, mut json) = (self[peer].client.holdings(), json!({}));
        for (name, kind, value) in &holdings {
            let roots = holdings.iter().filter(|it| it.0 == *name && it.1.is_some()).count();
            *match kind {
                None if self[peer].crdt != Crdt::Automerge => &mut json[KEYS][name],
                Some(kind) if roots > 1 => &mut json[format!("{name} {kind:?}")],
                _ => &mut json[name],
            } = value.to_json();
        }
        json
    }

    /// What a client has under a name that it has once.
    fn value(&self, peer: usize, name: &str) -> Value {
        let holdings = self[peer].client.holdings();
        holdings.into_iter().find(|holding| holding.0 == name).expect(name).2
    }

    /// Every client that is connected has `expected`, and no repair has been needed.
    #[track_caller]
    fn assert_all(&mut self, expected: Json) {
        for peer in (0..self.peers.len()).filter(|&peer| self[peer].is_connected()) {
            let mut expected = expected.clone();
            if self[peer].crdt == Crdt::Automerge {
                let entries = expected.as_object_mut().unwrap();
                let keys = entries.remove(KEYS).and_then(|keys| keys.as_object().cloned());
                entries.extend(keys.unwrap_or_default());
            }
            assert_eq!(self.json(peer), expected, "client {peer}, {}", self[peer].crdt);
        }
        assert_eq!(self.status()["repairs"], 0);
    }

    /// Neither a check nor a restart changes what the clients have, or what is reported.
    #[track_caller]
    fn assert_stable(&mut self) {
        let peers: Vec<_> = (0..self.peers.len()).filter(|&it| self[it].is_connected()).collect();
        let view = |world: &mut Self| {
            (peers.iter().map(|&peer| world.json(peer)).collect::<Vec<_>>(), world.status())
        };
        let before = view(self);
        self.crash();
        self.gather(&peers);
        assert_eq!(view(self), before, "after a restart");
        self.compact();
        self.settle();
        assert_eq!(view(self), before, "after a check");
    }

    /// Each thing that is reported as not translated: its document, its path and what it is.
    fn notes(&mut self) -> Vec<String> {
        let line = |note: &Json| {
            ["document", "path", "what"].map(|key| note[key].as_str().unwrap()).join(" ")
        };
        self.status()["untranslated"].as_array().unwrap().iter().map(line).collect()
    }

    /// The one refusal that a client has had since the last call.
    #[track_caller]
    fn refusal(&mut self, peer: usize) -> syncmux_bus::Refusal {
        assert_eq!(self[peer].refusals.len(), 1, "{:?}", self[peer].refusals);
        self[peer].refusals.remove(0)
    }
}

fn root(name: &str, kind: Kind) -> Root {
    Root { name: name.to_owned(), kind }
}

/// An edit of the container at a path such as `map/key/0`, below a root of this kind.
fn at(path: &str, kind: Kind, op: Op) -> Edit {
    let (name, below) = path.split_once('/').unwrap_or((path, ""));
    let step = |part: &str| part.parse().map_or(key(part), Step::Index);
    let path: Path = below.split_terminator('/').map(step).collect();
    Edit { root: root(name, kind), path, op }
}

fn key(name: &str) -> Step {
    Step::Key(name.to_owned())
}

fn typing(name: &str, index: usize, text: &str) -> Edit {
    at(name, Kind::Text, Op::Splice(index..index, text.into()))
}

fn put(map: &str, name: &str, value: Value) -> Edit {
    at(map, Kind::Map, Op::Set(key(name), value))
}

fn remove(map: &str, name: &str) -> Edit {
    at(map, Kind::Map, Op::Remove(name.to_owned()))
}

/// Strings, arrays and objects are containers.
fn value(json: impl Into<Json>) -> Value {
    Value::from_json(&json.into())
}
