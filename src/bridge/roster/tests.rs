//! The roster on virtual time. The published clients meet it in `tests/interop/roster.test.js`.

use serde_json::json;
use syncmux_bus::{Notice, Presence};

use super::*;
use crate::{
    bridge::json::{cbor, ephemeral as loro_value, parse},
    document::MemberId,
    presence::{
        Audience,
        awareness::{self, State},
        ephemeral_codec::{self, Write},
    },
};

const PEERS: Format = Format::Presence(PresenceKind::Json);
const AWARENESS: Format = Format::Presence(PresenceKind::Awareness);
const EPHEMERAL: Format = Format::Presence(PresenceKind::Ephemeral);
const EVENTS: Format = Format::Announcements;
const ANN: MemberId = MemberId(1);
const BOB: MemberId = MemberId(2);

struct Scene {
    roster: Roster,
    now: Now,
    heard: Vec<(Format, Change)>,
}

impl Scene {
    fn new(shape: PresenceShape) -> Self {
        let now = Now { unix_millis: 1_000_000, ..Now::read() };
        let mut roster = Roster::new(shape, Now { unix_millis: 5, ..now });
        let now = Now { instant: roster.next_renewal() - RENEWAL_INTERVAL, ..now };
        for format in [PEERS, AWARENESS, EPHEMERAL, EVENTS] {
            roster.open(format, &Limits::default(), now);
        }
        Self { roster, now, heard: Vec::new() }
    }

    fn act(&mut self, format: Format, act: impl FnOnce(&mut dyn Board, Now) -> Vec<Change>) {
        let changes = act(self.roster.board(format).unwrap(), self.now);
        self.heard = changes.into_iter().map(|change| (format, change)).collect();
        self.heard.extend(self.roster.spread(self.now));
    }

    fn post(&mut self, format: Format, from: MemberId, presence: Presence) {
        self.act(format, |board, now| board.post(from, &presence, now).unwrap());
    }

    fn peer(&mut self, id: &str, state: Value) {
        self.act(PEERS, |board, _| board.join(ANN, Some(&id.into())).unwrap().changes);
        self.post(PEERS, ANN, Presence::new(state.to_string().into()));
    }

    fn key(&mut self, from: MemberId, keys: &[&str], state: Value, unix_millis: i64) {
        let value = loro_value::encode(&state);
        let writes =
            keys.iter().map(|key| Write { key: key.as_bytes(), value: Some(&value), unix_millis });
        let writes: Vec<_> = writes.collect();
        self.post(EPHEMERAL, from, Presence::new(ephemeral_codec::encode(&writes)));
    }

    fn event(&mut self, sender: &str, event: Value) {
        self.post(EVENTS, BOB, Presence::keyed(sender.into(), None, cbor::encode(&event).into()));
    }

    fn lose(&mut self, format: Format, member: MemberId) {
        self.act(format, |board, now| board.leave(member, Departure::Lost, now));
    }

    fn wait(&mut self, seconds: u32) {
        self.now.instant += Duration::from_secs(seconds.into());
        self.now.unix_millis += i64::from(seconds) * 1000;
        self.heard = self.roster.renew(self.now);
    }

    fn notices(&self, format: Format) -> impl Iterator<Item = &Notice> {
        self.heard.iter().filter(move |(of, _)| *of == format).map(|(_, change)| &change.notice)
    }

    /// What the last step told the members of one format: whose state, and which.
    fn told(&self, format: Format) -> Value {
        let told = self.notices(format).map(|notice| match notice {
            Notice::Presence(presence) if format == AWARENESS => {
                awareness::decode(&presence.data).unwrap()[0].json.map(parse).into()
            }
            Notice::Presence(presence) if format == EPHEMERAL => {
                let write = ephemeral_codec::decode(&presence.data, 9).unwrap()[0];
                json!([str::from_utf8(write.key).unwrap(), write.value.map(loro_value::decode)])
            }
            Notice::Presence(presence) => json!([presence.key.as_deref(), parse(&presence.data)]),
            Notice::Broadcast(event) => json!([*event.sender, cbor::decode(&event.data)]),
            Notice::Arrived(id) => json!(["arrived", ***id]),
            Notice::Departed(departed) => json!([format!("{:?}", departed.1), *departed.0]),
            other => panic!("{other:?}"),
        });
        told.collect()
    }
}

fn said(kind: &str, mut message: Value) -> Value {
    message["type"] = kind.into();
    json!({ "__presence": message })
}

#[test]
fn fields_that_bindings_decode_move_aside_and_the_state_stays_whole() {
    let mut scene = Scene::new(PresenceShape::Presence);
    let state = json!({"name": "a", "cursor": {"x": 1}, "anchor": 5, "focus": null});
    scene.peer("1-cm-cursor", state.clone());
    assert_eq!(
        scene.told(AWARENESS),
        json!([{"name": "a", "anchor": 5, "focus": null, "syncmux": state}])
    );
    let shown = json!({"name": "a", "cursor": {"x": 1}, "focus": null, "syncmux": state});
    assert_eq!(scene.told(EPHEMERAL), json!([["syncmux:1-cm-cursor:", shown]]));
    assert_eq!(
        scene.told(EVENTS),
        json!([["1-cm-cursor", said("snapshot", json!({"state": state}))]])
    );
}

#[test]
fn a_guest_that_a_client_sends_back_changes_nothing_even_with_a_later_clock() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.peer("ann", json!(1));
    let Some(Notice::Presence(shown)) = scene.notices(AWARENESS).next().cloned() else { panic!() };
    let state = awareness::decode(&shown.data).unwrap()[0];

    let later = State { clock: state.clock + 1, ..state };
    scene.post(AWARENESS, BOB, awareness::encode(&[later, State { json: None, ..later }]));
    assert!(scene.heard.is_empty());
    scene.key(BOB, &["syncmux:ann", "syncmux:from before a restart"], json!(2), i64::MAX);
    assert!(scene.heard.is_empty());
}

#[test]
fn a_returning_client_is_shown_guests_at_a_clock_that_it_has_not_seen() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.peer("ann", json!(1));
    let clock = |notice: &Notice| match notice {
        Notice::Presence(shown) => awareness::decode(&shown.data).unwrap()[0].clock,
        other => panic!("{other:?}"),
    };
    let seen = clock(scene.notices(AWARENESS).next().unwrap());
    assert!(clock(&scene.roster.board(AWARENESS).unwrap().current(BOB, scene.now)[0]) > seen);
}

#[test]
fn guests_are_renewed_and_silent_natives_expire() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.key(ANN, &["idle"], json!({"n": 1}), 1_000_000);
    scene.post(
        AWARENESS,
        BOB,
        awareness::encode(&[State { client: 7, clock: 1, json: Some(b"{}") }]),
    );
    scene.event("mute", said("snapshot", json!({"state": {}})));
    scene.wait(9);
    assert!(scene.heard.is_empty());

    scene.wait(22);
    assert_eq!(scene.told(PEERS), json!([["Lost", "yjs-7"]]));
    scene.wait(15);
    assert_eq!(scene.told(PEERS), json!([["Lost", "mute"]]));
    scene.wait(3600);
    assert_eq!(scene.told(PEERS), json!([]));
    assert_eq!(scene.told(AWARENESS), json!([{"n": 1}]));
    assert_eq!(scene.told(EPHEMERAL), json!([["idle", {"n": 1}]]));
    assert_eq!(scene.told(EVENTS), json!([["idle", said("heartbeat", json!({}))]]));
}

#[test]
fn an_owner_with_a_slow_clock_beats_our_stamp_but_a_copy_does_not() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.key(ANN, &["k"], json!(1), 10);
    scene.wait(10);
    scene.key(BOB, &["k"], json!(1), 1_010_000);
    assert!(scene.heard.is_empty());

    scene.key(ANN, &["k"], json!(2), 11);
    assert_eq!(scene.told(PEERS), json!([["k", 2]]));
    let (_, Change { notice: Notice::Presence(relayed), audience, .. }) = &scene.heard[0] else {
        panic!()
    };
    assert_eq!(ephemeral_codec::decode(&relayed.data, 1).unwrap()[0].unix_millis, 1_010_001);
    assert_eq!(*audience, Audience::Besides(ANN));
}

#[test]
fn a_key_goes_with_its_owner_and_comes_back_with_its_upload_but_not_with_a_copy() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.key(ANN, &["ann"], json!(1), 10);
    let Some(Notice::Presence(copy)) = scene.notices(EPHEMERAL).next().cloned() else { panic!() };
    scene.lose(EPHEMERAL, ANN);
    assert_eq!(scene.told(EPHEMERAL), json!([["ann", null]]));
    assert_eq!(scene.told(PEERS), json!([["Lost", "ann"]]));

    scene.post(EPHEMERAL, BOB, Presence::clone(&copy));
    assert!(scene.heard.is_empty());
    scene.key(MemberId(3), &["ann"], json!(1), 10);
    assert_eq!(scene.told(PEERS), json!([["arrived", "ann"], ["ann", 1]]));
}

#[test]
fn a_key_from_before_a_restart_lasts_only_if_it_is_written_again() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.key(BOB, &["ann", "bob"], json!(1), 4);
    scene.key(BOB, &["bob"], json!(2), 1_000_000);
    scene.wait(31);
    assert_eq!(scene.told(PEERS), json!([["Lost", "ann"]]));
}

#[test]
fn updates_of_single_fields_add_up_to_a_state() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.event("bob", said("update", json!({"channel": "b", "value": 2})));
    assert_eq!(scene.told(EVENTS), json!([["syncmux", said("heartbeat", json!({}))]]));

    scene.event("bob", said("snapshot", json!({"state": {"a": 1}})));
    scene.event("bob", said("update", json!({"channel": "b", "value": 2})));
    assert_eq!(scene.told(PEERS), json!([["bob", {"a": 1, "b": 2}]]));
    scene.event("bob", said("update", json!({"channel": "a"})));
    assert_eq!(scene.told(PEERS), json!([["bob", {"b": 2}]]));
    scene.event("bob", said("goodbye", json!({})));
    assert_eq!(scene.told(PEERS), json!([["Left", "bob"]]));
}

#[test]
fn the_hooks_shape_goes_by_user_id() {
    let mut scene = Scene::new(PresenceShape::Hooks);
    scene.peer("ann", json!({"x": 1}));
    scene.event("peer-1", json!(["bob", {"x": 2}]));
    assert_eq!(scene.told(PEERS), json!([["arrived", "bob"], ["bob", {"x": 2}]]));
    assert_eq!(scene.told(EVENTS), json!([["ann", ["ann", {"x": 1}]]]));
    assert!(!scene.roster.is_announcement(&cbor::encode(&said("heartbeat", json!({})))));
}

#[test]
fn people_with_one_name_stay_apart() {
    let mut scene = Scene::new(PresenceShape::Presence);
    scene.peer("ann", json!(1));
    scene.key(BOB, &["ann"], json!(2), 10);
    assert_eq!(scene.told(PEERS), json!([["arrived", "ann~2"], ["ann~2", 2]]));
    assert!(scene.roster.board(PEERS).unwrap().join(MemberId(3), Some(&"ann~2".into())).is_err());
}
