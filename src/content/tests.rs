use serde_json::json;

use super::{random::Dice, *};

fn text(string: &str) -> Value {
    Value::Text(string.into())
}

#[test]
fn a_diff_turns_one_content_into_the_other() {
    for seed in 0..2000 {
        let mut dice = Dice(seed);
        let mut old = Value::List(vec![dice.value(3), dice.value(3)]);
        let mut new = old.clone();
        for _ in 0..dice.below(8) {
            let (path, op) = dice.edit(&new);
            new.apply(&path, &op).unwrap();
        }
        for (path, op) in diff(&old, &new) {
            old.apply(&path, &op).unwrap();
        }
        assert!(old.same(&new), "seed {seed}: {old:?} {new:?}");
        assert_eq!(diff(&old, &new), [], "seed {seed}");
    }
}

#[test]
fn a_diff_leaves_alone_the_text_between_two_changes() {
    let edits = diff(&text("😀 keep this 😀"), &text("\u{fffd}\u{fffd} keep this 😁"));
    let splices = [Op::Splice(0..2, "\u{fffd}\u{fffd}".into()), Op::Splice(13..15, "😁".into())];
    assert_eq!(edits, splices.map(|op| (Path::new(), op)));
}

#[test]
fn an_edit_inside_a_pair_or_past_the_end_does_not_fit() {
    for range in [2..2, 0..2, 5..5, 3..9] {
        let mut content = text("a😀b");
        assert_eq!(content.apply(&[], &Op::Splice(range, "x".into())), Err(Misfit));
        assert_eq!(content, text("a😀b"));
    }
}

#[test]
fn code_points_convert_to_units() {
    let string = "😀a😀😀bc😀";
    for (count, (byte, _)) in string.char_indices().chain([(string.len(), ' ')]).enumerate() {
        assert_eq!(Text::from(string).advance(0, count), Ok(string[..byte].encode_utf16().count()));
    }
    assert_eq!(Text::from(string).advance(0, 8), Err(Misfit));
}

#[test]
fn content_is_the_same_however_it_is_held() {
    let json = Value::from_json(&json!({"a": ["é", 2]}));
    assert!(json.same(&json.clone().plain()));
    assert!(
        Value::Int(2).same(&Value::Float(2.0))
            && Value::Float(f64::NAN).same(&Value::Float(f64::NAN))
    );
    assert!(!Value::Int((1 << 53) + 1).same(&Value::Float((1u64 << 53) as f64)));

    let mut bold = text("a");
    bold.apply(&[], &Op::Mark(0..1, "bold".into(), Some(Value::Bool(true)))).unwrap();
    assert!(!bold.same(&text("a")) && bold.same(&text("a").plain()));
}
