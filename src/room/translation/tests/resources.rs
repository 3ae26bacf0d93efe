//! A resource is governed by its Loro document, whichever CRDT an edit to that comes from.

use std::sync::Arc;

use syncmux_bus::{
    Agent, Cause, Change, Description, Fields, Refusal, RoomName, Schema, Submission,
};

use super::*;
use crate::{
    catalog::Record,
    room::{Errand, Request},
};

const OWNER: Agent = Agent([1; 32]);
const GUEST: Agent = Agent([2; 32]);

/// The map `p` has `parent`, and `guest` is `read` or `write`.
struct Simple;

impl Schema for Simple {
    fn root(&self) -> &'static str {
        "p"
    }

    fn is_reserved(&self, _: &RoomName) -> bool {
        false
    }

    fn describe(&self, fields: &Fields) -> Description {
        let field = |name: &str| fields.get(name).and_then(|it| it.first()).map(String::as_str);
        let mut description = Description::default();
        description.parent = field("parent").map(name);
        match field("guest") {
            Some("read") => description.read.push(Some(GUEST)),
            Some("write") => description.write.push(Some(GUEST)),
            _ => {}
        }
        description
    }

    fn creator(&self, _: &Submission, by: Agent, _: &Fields) -> Result<Agent, Refusal> {
        Ok(by)
    }
}

fn name(text: &str) -> RoomName {
    RoomName::new(text).unwrap()
}

fn field(name: &str, text: &str) -> Edit {
    put("p", name, value(text).plain())
}

/// Restarts with the owner's `drive` in the catalog.
fn open_catalog(world: &mut World) {
    world.restart_with(Some(Arc::new(Simple)));
    let drive = Record {
        version: [(1, 1)].into(),
        description: Description::default(),
        creator: Some(OWNER),
        born_in: name("drive"),
        blob_by: None,
        is_adrift: false,
        destroyed: None,
    };
    world.room.router.catalog.commit(Arc::new(drive), Change::new(name("drive"), Vec::new(), None));
}

/// A resource of the owner's. The second client of each kind is the guest's.
fn resource(config: &str, guest: &str) -> World {
    let mut world = World::new(config, 0);
    open_catalog(&mut world);
    (0..6).for_each(|peer| world[peer].agent = Some(if peer < OTHER { OWNER } else { GUEST }));
    world.gather(&[LORO]);
    world.draft(LORO, field("guest", guest));
    let genesis = Errand::Submit(Submission::new(name("room"), world[LORO].up.remove(0)));
    world.post(LORO, Request::Errand(Some(OWNER), Box::new(genesis)));
    world.settle();
    world.gather(&[0, 1, 2, 3, 4, 5]);
    world
}

fn parent(world: &World) -> Option<RoomName> {
    world.room.router.catalog.index().get(&name("room")).unwrap().description.parent.clone()
}

#[test]
fn rights_bind_every_crdt_and_can_be_changed_from_any() {
    let mut world = resource(BRIDGE, "read");
    world.gather(&[YJS + 2 * OTHER]);
    assert_eq!(world.refusal(YJS + 2 * OTHER).cause, Cause::Forbidden);
    for guest in [YJS + OTHER, AUTOMERGE + OTHER] {
        world[guest].refusals.clear();
        world.edit(guest, field("guest", "write"));
        assert_eq!(world.refusal(guest).cause, Cause::Forbidden);
    }
    assert_eq!(world.json(LORO), json!({"p": {"guest": "read"}}));

    // The guests are gone before they could hear the update that shuts them out.
    world[LORO + OTHER].refusals.clear();
    world.draft(AUTOMERGE, put("p", "guest", value("none")));
    world.edit(AUTOMERGE, put(KEYS, "secret", value(1)));
    for guest in ALL.map(|peer| peer + OTHER) {
        assert_eq!(world.refusal(guest).cause, Cause::Forbidden);
        assert!(!world.json(guest).to_string().contains("secret"));
    }
    world.assert_all(json!({"p": {"guest": "none"}, "_root": {"secret": 1}}));
}

#[test]
fn a_move_through_a_bridge_needs_the_right_to_append() {
    for peer in [YJS, AUTOMERGE] {
        let mut world = resource(BRIDGE, "write");
        world.edit(peer + OTHER, field("parent", "drive"));
        assert_eq!(world.refusal(peer + OTHER).cause, Cause::Forbidden);
        world.leave(peer + OTHER);
        world.assert_all(json!({"p": {"guest": "write"}}));
        assert_eq!(parent(&world), None);

        world.edit(peer, field("parent", "drive"));
        world.assert_all(json!({"p": {"guest": "write", "parent": "drive"}}));
        assert_eq!(parent(&world), Some(name("drive")));
    }
}

#[test]
fn a_move_is_not_made_for_anyone_by_turning_a_bridge_on() {
    let mut world = resource("", "write");
    world.edit(YJS + OTHER, field("parent", "drive"));
    let record = world.room.resource.clone();
    world.config = format!("{BRIDGE}prefer = 'yjs'");
    open_catalog(&mut world);
    world.room.resource = record;
    world.gather(&[LORO, YJS]);
    assert_eq!(world.status()["reason"], "no right to append to the parent");
    assert_eq!(world.json(LORO), json!({"p": {"guest": "write"}}));
}
