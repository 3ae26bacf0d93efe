use super::*;

fn table(routes: &[&str], bridges: &[&str]) -> Result<Table, String> {
    let route = |text: &&str| {
        let mut words = text.splitn(4, ' ');
        let [from, arrow, to] = [(); 3].map(|()| words.next().unwrap());
        let direction = if arrow == "<>" { "both" } else { "one-way" };
        let rest = words.next().unwrap_or_default().replace("; ", "\n");
        format!("[[route]]\nfrom = {from:?}\nto = {to:?}\ndirection = {direction:?}\n{rest}\n")
    };
    let bridge = |rooms| format!("[[bridge]]\nrooms = {rooms:?}\n");
    let text: String = routes.iter().map(route).chain(bridges.iter().map(bridge)).collect();
    let config: Config = toml::from_str(&text).unwrap();
    Table::new(&config.routes, &config).map_err(|error| error.to_string())
}

fn room(name: &str) -> RoomName {
    RoomName::new(name).unwrap()
}

fn around(table: &Table, name: &str) -> Vec<String> {
    let show = |edge: Edge| format!("{} {}", edge.from.as_str(), edge.to.unwrap().as_str());
    table.around(&room(name)).into_iter().map(show).collect()
}

#[test]
fn a_route_is_found_from_either_end_unless_many_lead_to_one() {
    let table = table(&["team/* > archive/*", "match/*/* > lobby/*"], &[]).unwrap();
    assert_eq!(around(&table, "team/a/b"), ["team/a/b archive/a/b"]);
    assert_eq!(around(&table, "archive/é"), ["team/é archive/é"]);
    assert_eq!(around(&table, "match/eu/1"), ["match/eu/1 lobby/eu"]);
    assert_eq!(around(&table, "lobby/eu"), [""; 0]);
    assert_eq!(around(&table, "other"), [""; 0]);
}

#[test]
fn the_target_of_a_one_way_document_route_is_a_mirror_unless_it_is_on_a_cycle() {
    let routes =
        ["a > b", "b > c", "c > a", "c > d", "e <> f", "g/* > h", "i > j lanes = ['event']"];
    let table = table(&routes, &[]).unwrap();
    let mirrors: String =
        "abcdefhij".matches(|_| true).filter(|it| table.is_mirror(&room(it))).collect();
    assert_eq!(mirrors, "dh");
}

#[test]
fn of_bridged_rooms_that_share_a_document_one_translates() {
    let table = table(&["b <> a", "z > y", "y > x", "m/* > n"], &["*"]).unwrap();
    let is_translator = |name: &&str| !table.has_other_translator(&room(name));
    let translators: Vec<_> =
        ["a", "b", "x", "y", "z", "m/1", "n"].into_iter().filter(is_translator).collect();
    assert_eq!(translators, ["a", "z", "m/1"]);
}

#[test]
fn a_route_that_cannot_work_is_refused_with_its_number_and_the_reason() {
    let diamond = ["a > b1", "a > b2", "b1 > c", "b2 > c"];
    let log = "a > b convert = 'events-to-list'; crdt = 'yjs'";
    for (routes, reason) in [
        (&["a/* > a/*"][..], "the same room"),
        (&["* > archive/*"], "grow for ever"),
        (&["archive/* > *"], "grow for ever"),
        (&["* > a-name-that-is-long-enough-to-reach-the-limit-in-a-few-steps/*"], "grow for ever"),
        (&["a/* > b/x/*", "b/* > a/*"], "grow for ever"),
        (&["a > b/*"], "more `*`"),
        (&["a > b", "a > b"], "repeats"),
        (&["a > b lanes = []"], "carry nothing"),
        (&["a > b protocol = 'yjs'"], "only with a URL"),
        (&["a > ws://h"], "`protocol`"),
        (&["a > ws://h protocol = 'jys'"], "loro, automerge"),
        (&["a > ftp://h protocol = 'yjs'"], "wss://"),
        (&["a > ws://h protocol = 'silt'; lanes = ['document']"], "none of its `lanes`"),
        (&["a > ws://h protocol = 'yjs'; cert_sha256 = '00'"], "no TLS"),
        (&["a > wss://h protocol = 'yjs'; cert_sha256 = '00'"], "64 hex"),
        (&["a > ws://h protocol = 'automerge'"], "cannot name"),
        (&["a > b convert = 'events-to-list'"], "`crdt`"),
        (&["a <> b convert = 'changes-to-events'"], "one way"),
        (&[log, "c > b"], "read-only mirror"),
        (&diamond, "each translate"),
    ] {
        let error = table(routes, &["b1", "b2"]).err().unwrap_or_default();
        let number = format!("route {} ", routes.len());
        assert!(error.starts_with(&number) && error.contains(reason), "{routes:?}: {error}");
    }
    assert!(table(&diamond, &["a", "b1", "b2"]).is_ok());
}
