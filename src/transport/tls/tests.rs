use std::fs;

use tempfile::{TempDir, tempdir};

use super::{
    self_signed::{DAY, FILE_NAME, generate},
    *,
};

/// 2030-01-01, in whole seconds as certificates count.
fn day(number: u32) -> SystemTime {
    SystemTime::UNIX_EPOCH + DAY * (21_915 + number)
}

fn hash(keeper: &Keeper) -> String {
    keeper.certificate.sha256()
}

fn own_pair(keeper: &Keeper) -> &Pair {
    let Source::SelfSigned(own) = &keeper.source else { panic!("it is from files") };
    &own.pair
}

fn operators_files(text: &str) -> (TempDir, PemFiles) {
    let directory = tempdir().unwrap();
    let files = PemFiles { cert: directory.path().join("cert"), key: directory.path().join("key") };
    fs::write(&files.cert, text).unwrap();
    fs::write(&files.key, text).unwrap();
    (directory, files)
}

#[test]
fn a_running_gateway_always_has_a_certificate_that_browsers_accept() {
    let data = tempdir().unwrap();
    let mut keeper = Keeper::self_signed(data.path(), day(0));
    let mut hashes = vec![hash(&keeper)];
    for now in (0..40).map(day) {
        keeper.check(now, false);
        let validity = &own_pair(&keeper).validity;
        assert!(validity.start + DAY <= now && now + DAY < validity.end);
        assert!(validity.end <= validity.start + 14 * DAY);
        assert_eq!(hash(&Keeper::self_signed(data.path(), now)), hash(&keeper), "after a restart");
        hashes.push(hash(&keeper));
    }
    hashes.dedup();
    assert_eq!(hashes.len(), 4, "one for every eleven days");
}

#[test]
fn a_stored_certificate_that_browsers_would_refuse_is_replaced() {
    let sound = generate(day(9)..day(20));
    for (text, is_kept) in [
        (sound.clone(), true),
        (sound[..sound.len() - 40].to_owned(), false),
        (String::new(), false),
        (generate(day(0)..day(9)), false),
        (generate(day(11)..day(20)), false),
        (generate(day(9)..day(24)), false),
    ] {
        let data = tempdir().unwrap();
        let path = data.path().join(FILE_NAME);
        fs::write(&path, &text).unwrap();
        let keeper = Keeper::self_signed(data.path(), day(10));
        assert_eq!(fs::read_to_string(&path).unwrap() == text, is_kept, "{text}");
        assert!(own_pair(&keeper).validity.contains(&day(10)));
    }
}

#[test]
fn a_certificate_that_cannot_be_stored_is_served_and_stored_later() {
    let parent = tempdir().unwrap();
    let data = parent.path().join("missing");
    let mut keeper = Keeper::self_signed(&data, day(0));
    let served = hash(&keeper);
    keeper.check(day(1), false);

    fs::create_dir(&data).unwrap();
    keeper.check(day(2), false);
    assert_eq!(hash(&keeper), served);
    assert_eq!(hash(&Keeper::self_signed(&data, day(2))), served);
}

#[test]
fn the_old_pair_stays_until_both_files_are_whole_and_agree() {
    let (_directory, files) = operators_files(&generate(day(0)..day(90)));
    let mut keeper = Keeper::from_files(files.clone(), day(1)).unwrap();
    let old = hash(&keeper);

    let new = generate(day(0)..day(180));
    for (path, end) in [(&files.cert, new.len()), (&files.key, new.find("-----END").unwrap())] {
        for written in (0..=end).step_by(7).chain([end]) {
            fs::write(path, &new[..written]).unwrap();
            keeper.check(day(1), false);
            assert_eq!(hash(&keeper), old);
        }
    }
    fs::write(&files.key, &new).unwrap();
    keeper.check(day(1), false);
    assert_ne!(hash(&keeper), old);
}

#[test]
fn an_expired_pair_starts_a_gateway_but_replaces_no_other() {
    let (_directory, files) = operators_files(&generate(day(0)..day(1)));
    let mut keeper = Keeper::from_files(files.clone(), day(5)).unwrap();
    let first = hash(&keeper);

    let expired = generate(day(0)..day(2));
    fs::write(&files.cert, &expired).unwrap();
    fs::write(&files.key, &expired).unwrap();
    keeper.check(day(5), true);
    assert_eq!(hash(&keeper), first);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let text = generate(day(0)..day(90)).replace("\r\n", "\n");
    let hash_of = |text: &str| {
        let (_directory, files) = operators_files(text);
        hash(&Keeper::from_files(files, day(1)).unwrap())
    };
    assert_eq!(hash_of(&format!("\u{feff}{}", text.replace('\n', "\r\n"))), hash_of(&text));
}
