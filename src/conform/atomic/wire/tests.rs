use super::*;

fn frame(text: &str) -> Frame {
    Frame::Binary(hex::decode(text.replace(' ', "")).unwrap().into())
}

#[test]
fn frames_have_their_fields_and_are_written_back_the_same() {
    for (bytes, expected) in [
        (
            "10 0001 6469643a61643a6e6f7065",
            json!({ "type": "GET", "id": 1, "subject": "did:ad:nope" }),
        ),
        ("03 0102 6e6f", json!({ "type": "ERROR", "id": 258, "code": null, "message": "no" })),
        ("03 0000 0008 6e6f", json!({ "type": "ERROR", "id": 0, "code": 8, "message": "no" })),
        ("42 4142", json!({ "type": "CHALLENGE", "nonce": "AB" })),
        (
            "11 06 0000 0001 78 0001 63 0102",
            json!({ "type": "UPDATE", "id": 0, "subject": "x", "is_snapshot": false,
                "is_push": true, "commit": "c", "loro": "0102" }),
        ),
        (
            "33 0001 64 03 0001 0001 78 00000001 ff 0001 0001 78 00000002 7b7d",
            json!({ "type": "SYNC_PUSH", "drive": "d", "is_last": true,
                "entries": [{ "subject": "x", "loro": "ff" }], "commits": [["x", {}]] }),
        ),
        (
            "40 02 0008 6469643a61643a78 0000 0102",
            json!({ "type": "EPHEMERAL", "kind": 2, "subject": "did:ad:x", "agent": "",
                "payload": "0102" }),
        ),
    ] {
        assert_eq!(fields(&frame(bytes)), Ok(expected));
        assert_eq!(Message::decode(&frame(bytes)).unwrap().encode(), frame(bytes));
    }
}

#[test]
fn text_is_known_by_its_keyword_where_nothing_marks_it() {
    let unmarked = Frame::Binary(r#"AUTHENTICATE {"a":1}"#.into());
    assert_eq!(Message::decode(&unmarked), Ok(Message::text("AUTHENTICATE", json!({ "a": 1 }))));
}

#[test]
fn a_frame_that_is_short_long_or_unknown_has_no_fields() {
    for bytes in ["", "10 00", "31 0001 64 00", "33 0000 00 ffff", "16 0001 0001 00000001 16", "7f"]
    {
        assert!(fields(&frame(bytes)).is_err(), "{bytes}");
    }
}
