use super::{
    backlog::{Fate, Full, MAX_ROOMS},
    message::{Message, signature},
    *,
};

/// A backlog with the default times, on a clock that counts seconds.
struct Bench(Backlog, Instant);

impl Bench {
    fn new() -> Self {
        let config = toml::from_str("rooms = '*'\nurl = 'http://127.0.0.1/'").unwrap();
        Self(Backlog::new(&config), Instant::now())
    }

    fn at(&self, second: u64) -> Instant {
        self.1 + Duration::from_secs(second)
    }

    fn note(&mut self, room: &str, second: u64) -> Result<bool, Full> {
        let (room, now) = (RoomName::new(room).unwrap(), self.at(second));
        self.0.note(&room, DocumentKind::Yjs, now, SystemTime::UNIX_EPOCH)
    }

    fn next(&mut self, second: u64) -> Option<Message> {
        self.0.next(self.at(second))
    }
}

#[test]
fn the_signature_is_that_of_the_standard_test_vector() {
    let secret = WebhookSecret::try_from("whsec_MfKQ9r8GKYqrTwjUPD8ILPZIo2LaLaSw".to_owned());
    let key = hmac::Key::new(hmac::HMAC_SHA256, &secret.unwrap().0);
    assert_eq!(
        signature(&key, "msg_p5jXN8AQM9LWM0D4loKWxJek", 1614265330, br#"{"test": 2432232314}"#),
        "v1,g0hM9SsE+OTPJTGt/tmIKtSyZlE3uFJELVlNIOLJ1OE="
    );
}

#[test]
fn a_room_is_due_once_it_is_quiet_or_has_waited_longest() {
    let mut bench = Bench::new();
    let mut sent = Vec::new();
    for second in 0..=20 {
        sent.extend(bench.next(second).map(|message| (message.room.as_str().to_owned(), second)));
        bench.note("busy", second).unwrap();
        if second < 3 {
            bench.note("brief", second).unwrap();
        }
    }
    // The busy room's message stays in flight, so it gets no second one.
    assert_eq!(sent, [("brief".to_owned(), 4), ("busy".to_owned(), 10)]);
}

#[test]
fn waits_double_to_a_ceiling_and_a_change_outlives_the_message_before_it() {
    let mut bench = Bench::new();
    bench.note("room", 0).unwrap();
    let (mut second, mut waits) = (2, Vec::new());
    let mut message = bench.next(second).unwrap();
    let id = message.id;
    bench.note("room", second).unwrap();
    while let Fate::RetriedIn(wait) = bench.0.failed(message, bench.at(second), 0) {
        waits.push(wait.as_secs());
        second += wait.as_secs();
        assert!(bench.next(second - 1).is_none());
        message = bench.next(second).unwrap();
        assert_eq!(message.id, id);
    }
    assert_eq!(waits[..9], [1, 2, 4, 8, 16, 32, 64, 128, 256]);
    assert_eq!(waits[9..], [300; 10]);

    let later = bench.next(second).unwrap();
    assert_ne!(later.id, id);
    let fate = bench.0.failed(later, bench.at(second), u8::MAX);
    assert_eq!(fate, Fate::RetriedIn(Duration::from_millis(500)));
}

#[test]
fn a_full_backlog_refuses_only_new_rooms_and_only_until_one_leaves() {
    let mut bench = Bench::new();
    (0..MAX_ROOMS).for_each(|room| assert_eq!(bench.note(&room.to_string(), 0), Ok(true)));
    assert_eq!(bench.note("new", 0), Err(Full));
    assert_eq!(bench.note("7", 0), Ok(false));
    let message = bench.next(2).unwrap();
    bench.0.delivered(message, bench.at(2));
    assert_eq!(bench.note("new", 2), Ok(true));
}

#[test]
fn closing_gives_a_retry_and_the_change_behind_it_one_attempt_each() {
    let mut bench = Bench::new();
    bench.note("room", 0).unwrap();
    let message = bench.next(2).unwrap();
    bench.0.failed(message, bench.at(2), 0);
    bench.note("room", 2).unwrap();
    bench.0.close(bench.at(2));
    for failures in [1, 0] {
        assert!(!bench.0.is_finished());
        let message = bench.next(2).unwrap();
        assert_eq!(message.failures, failures);
        assert_eq!(bench.0.failed(message, bench.at(2), 0), Fate::Abandoned);
    }
    assert!(bench.0.is_finished());
}
