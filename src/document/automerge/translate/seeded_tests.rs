//! Clients of the library edit at once while the gateway writes too, and their changes arrive late,
//! twice and out of order.

use std::{env, panic};

use automerge::{
    AutoCommit, Automerge, ObjId, ObjType, Prop, ROOT, ReadDoc, ScalarValue, Span, Value as Held,
    marks::{ExpandMark, Mark},
    transaction::Transactable,
};
use bytes::Bytes;

use super::{fixtures::*, marks, read, sequence::MAX_LOOKUPS};
use crate::{
    content::{Marks, PLACEHOLDER, Text, Value, random::Dice},
    document::{
        automerge::{
            chunk,
            fixtures::{raw, seed},
        },
        translatable::Kind,
    },
};

const STEPS: usize = 60;

/// What the clients of one run like to do.
#[derive(Clone, Copy, PartialEq)]
enum Habit {
    Usual,
    /// They put counters and other values in texts.
    Odd,
    /// One overwrites elements of texts. The library's own replicas can panic if two do.
    Overwriting,
    /// They keep to the first items of one list, and so conflict all the time.
    Quarrelsome,
}

#[test]
fn edits_keep_a_copy_true_and_all_converge() {
    let seeds = env::var("SYNCMUX_TEST_SEEDS").map_or(40, |count| count.parse().unwrap());
    let failed: Vec<_> =
        (0..seeds).filter(|&seed| panic::catch_unwind(|| run(Dice(seed))).is_err()).collect();
    assert!(failed.is_empty(), "these seeds failed: {failed:?}");
}

fn run(mut dice: Dice) {
    let dice = &mut dice;
    // Their ids lie on both sides of the gateway's.
    let mut clients = [0xf0, 0x02, 0x80].map(|actor| seed().with_actor([actor].into()));
    let mut gateway = Gateway::of(&mut seed());
    let mut in_flight = Vec::<Bytes>::new();
    let habit = dice.pick(&[
        Habit::Usual,
        Habit::Usual,
        Habit::Odd,
        Habit::Overwriting,
        Habit::Quarrelsome,
    ]);
    // The more that waits, the larger the batches.
    let patience = dice.pick(&[4, 30]);
    for step in 0..STEPS {
        let (one, other) = (dice.below(3), dice.below(3));
        match dice.below(20) {
            0..9 => {
                let before = clients[one].get_heads();
                (0..=dice.below(3)).for_each(|_| edit_natively(&mut clients[one], dice, habit));
                in_flight.extend(clients[one].get_changes(&before).iter().map(raw));
            }
            9 => drop(clients[one].merge(&mut clients[other].clone()).unwrap()),
            10 | 11 => drop(clients[one].load_incremental(&gateway.log.concat()).unwrap()),
            12..16 if dice.below(patience) >= 4 => {}
            12..16 => {
                let mut batch = Vec::new();
                while !in_flight.is_empty() && dice.below(patience) > 0 {
                    let index = dice.below(in_flight.len().min(3));
                    let is_repeated = dice.below(10) == 0;
                    batch.push(in_flight[index].clone());
                    in_flight.drain(index..index + usize::from(!is_repeated));
                }
                gateway.import(&batch);
            }
            16..19 => {
                let mut content = gateway.copy.clone();
                let is_typing = dice.below(3) == 0;
                let edits = (0..=dice.below(8)).map(|_| {
                    let (path, op) = match content.at(&[key("text")]) {
                        Ok(text) if is_typing => at("text", dice.edit(text).1),
                        _ => dice.edit(&content),
                    };
                    content.apply(&path, &op).unwrap();
                    (path, op)
                });
                gateway.apply(edits);
            }
            _ => match dice.below(3) {
                0 => drop(gateway.seed(&[("a", Kind::Text), ("b", Kind::List)])),
                1 => gateway.reopen(step as u64),
                _ => gateway.log = gateway.replica.snapshot().unwrap(),
            },
        }
    }

    gateway.import(&in_flight);
    gateway.reopen(0);
    gateway.log = gateway.replica.snapshot().unwrap();
    gateway.reopen(0);
    for client in &mut clients {
        client.load_incremental(&gateway.log.concat()).unwrap();
        // A client's own index may be off in the way that the replica's is mended.
        let client = chunk::load(&client.save()).unwrap();
        assert_eq!(client.get_heads(), chunk::load(&gateway.log[0]).unwrap().get_heads());
        assert_same(&shown(&client, &Held::Object(ObjType::Map), &ROOT), &gateway.copy);
    }
}

/// Makes any edit that the library offers.
fn edit_natively(client: &mut AutoCommit, dice: &mut Dice, habit: Habit) {
    let (object, kind) = match client.get(ROOT, "list").unwrap() {
        Some((Held::Object(kind), list)) if habit == Habit::Quarrelsome => (list, kind),
        _ => pick_object(client, dice),
    };
    let scalar = [
        ScalarValue::Null,
        true.into(),
        u64::MAX.into(),
        0.5.into(),
        "é".into(),
        r#"{"href":"é"}"#.into(),
        vec![0_u8, 1].into(),
        ScalarValue::Timestamp(1 << 40),
        ScalarValue::counter(1),
        ScalarValue::counter(20),
        ScalarValue::counter(300),
    ];
    let scalar = dice.pick(&scalar);
    let made = dice.pick(&[ObjType::Map, ObjType::List, ObjType::Text]);
    let length = client.length(&object);
    let index = dice.below(length + 1);
    let end = index + dice.below(length - index + 1);
    let prop = match kind {
        ObjType::Map => Prop::from(dice.pick(&["a", "b"])),
        _ => Prop::from(index.min(dice.below(2))),
    };
    let word = dice.pick(&["x", "yz😀", "word", "", PLACEHOLDER]);
    let overwrites = habit == Habit::Overwriting && client.get_actor().to_bytes() == [0x80];
    // An edit that does not suit what is there is refused by the library, and changes nothing.
    let _ = match (kind, dice.below(if habit == Habit::Odd { 15 } else { 12 })) {
        (ObjType::Text, 0 | 6 | 7) if overwrites => client.put(&object, prop, word),
        (ObjType::Text, 0..3) => client.splice_text(&object, index, 0, word),
        (ObjType::Text, 3) if dice.below(3) == 0 => {
            client.splice_text(&object, index, 0, &word.repeat(MAX_LOOKUPS / 2))
        }
        (ObjType::Text, 3..6) => client.splice_text(&object, index, (end - index) as isize, word),
        (ObjType::Text, 6..10) => {
            let name = dice.pick(&["bold", "link"]).to_owned();
            let value = dice.pick(&[scalar, true.into(), ScalarValue::Null]);
            let growths =
                [ExpandMark::None, ExpandMark::After, ExpandMark::Before, ExpandMark::Both];
            client.mark(&object, Mark::new(name, value, index, end), dice.pick(&growths))
        }
        (ObjType::Text, 10) => client.insert(&object, index, word),
        (ObjType::Text, 11) => client.split_block(&object, index).map(drop),
        (ObjType::Text, 12) => client.insert(&object, index.min(1), scalar),
        (ObjType::Text, 13) => client.insert_object(&object, index, made).map(drop),
        (ObjType::Text, _) => client.increment(&object, prop, 2),
        (ObjType::List, 0 | 1) => client.insert(&object, index, scalar),
        (ObjType::List, 2) => client.insert_object(&object, index, made).map(drop),
        (ObjType::List, 3) if dice.below(24) == 0 => {
            client.splice(&object, index, (end - index) as isize, vec![scalar; MAX_LOOKUPS])
        }
        (_, 0..6) => client.put(&object, prop, scalar),
        (_, 6 | 7) => client.put_object(&object, prop, made).map(drop),
        (_, 8) => client.delete(&object, prop),
        _ => client.increment(&object, prop, 2),
    };
}

/// Any object, those that have lost a conflict and block markers too.
fn pick_object(client: &AutoCommit, dice: &mut Dice) -> (ObjId, ObjType) {
    let (mut object, mut kind) = (ROOT, ObjType::Map);
    loop {
        let conflicts = |prop: Prop| client.get_all(&object, prop).unwrap();
        let values: Vec<_> = match kind {
            ObjType::Map => client.keys(&object).map(Prop::from).flat_map(conflicts).collect(),
            ObjType::List => {
                (0..client.length(&object).min(8)).map(Prop::from).flat_map(conflicts).collect()
            }
            _ => client.values(&object).collect(),
        };
        let inner: Vec<_> =
            values.into_iter().filter_map(|(held, id)| Some((id, held.to_objtype()?))).collect();
        if inner.is_empty() || dice.below(if object == ROOT { 6 } else { 2 }) == 0 {
            return (object, kind);
        }
        (object, kind) = dice.pick(&inner);
    }
}

/// What a client shows, read by other calls than the replica makes.
fn shown(client: &Automerge, held: &Held<'_>, id: &ObjId) -> Value {
    let child = |prop: Prop| {
        let (held, id) = client.get(id, prop).unwrap().unwrap();
        shown(client, &held, &id)
    };
    match held {
        Held::Scalar(scalar) => read::scalar(scalar),
        Held::Object(ObjType::List) => {
            Value::List((0..client.length(id)).map(|index| child(index.into())).collect())
        }
        Held::Object(ObjType::Text) => {
            let mut text = Text::default();
            for span in client.spans(id).unwrap() {
                let (characters, held) = match span {
                    Span::Text { text, marks } => (text, marks.as_deref().cloned()),
                    // A span does not tell the marks of a block marker.
                    Span::Block(_) => {
                        let all = client.marks_at(id, &client.get_heads()).unwrap();
                        let over = all.iter().filter(|it| (it.start..it.end).contains(&text.len()));
                        let over = over.map(|it| (it.name().to_owned(), it.value.clone()));
                        (PLACEHOLDER.to_owned(), Some(over.collect()))
                    }
                };
                let marks: Marks = (held.unwrap_or_default().iter())
                    .filter_map(|(name, it)| Some((name.to_owned(), marks::from_scalar(it)?)))
                    .collect();
                text.push(&characters, &marks);
            }
            Value::Text(text)
        }
        Held::Object(_) => {
            Value::Map(client.keys(id).map(|key| (key.clone(), child(key.into()))).collect())
        }
    }
}
