//! Subjects as rooms and back.
//!
//! A subject is its room's name, with two exceptions. Identifiers have two schemes. And a client
//! turns a plain name such as `notes` into a URL on the gateway, which is that room again.

use std::{borrow::Cow, sync::Arc};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};
use syncmux_bus::{Context, Frame, Refusal, RoomName, Shared};

use crate::names::Scheme;

/// What a browser encodes in a path.
const PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'`')
    .add(b'{')
    .add(b'}');

/// The gateway's own names, each as `host` or `host:port`.
#[derive(Clone, Debug)]
pub(crate) struct Site(pub(crate) Arc<[String]>);

/// How to write the subjects of what a peer has asked for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Spelling {
    pub(crate) scheme: Scheme,
    url: Option<Arc<OwnUrl>>,
}

#[derive(Debug, PartialEq, Eq)]
struct OwnUrl {
    whole: String,
    origin: String,
    name: String,
}

impl Site {
    pub(crate) fn room(&self, subject: &str) -> Result<RoomName, Refusal> {
        let name = self.plain_name(subject).map_or(subject.into(), |(_, name)| name);
        RoomName::new(&Scheme::Did.spell(&name))
    }

    /// For a peer that prefers `scheme` and has asked for `subject`.
    pub(crate) fn spelling(&self, scheme: Scheme, subject: &str) -> Spelling {
        let url = self.plain_name(subject).map(|(origin, name)| {
            let name = Scheme::Did.spell(&name).into();
            Arc::new(OwnUrl { whole: subject.into(), origin: origin.into(), name })
        });
        Spelling { scheme: scheme.or_that_of(subject), url }
    }

    /// The origin of a URL and what follows it, if the origin is the gateway's.
    pub(crate) fn split<'a>(&self, url: &'a str) -> Option<(&'a str, &'a str)> {
        let (scheme, rest) = url.split_once("://")?;
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let is_own = ["http", "https", "ws", "wss"].contains(&scheme)
            && self.0.iter().any(|own| own.eq_ignore_ascii_case(authority));
        is_own.then(|| url.split_at(url.len() - path.len()))
    }

    /// Every URL by which a client can ask for `path`.
    pub(crate) fn urls(&self, path: &str) -> impl Iterator<Item = String> {
        let urls = move |host| ["http", "https"].map(|scheme| format!("{scheme}://{host}{path}"));
        self.0.iter().flat_map(urls)
    }

    fn plain_name<'a>(&self, subject: &'a str) -> Option<(&'a str, Cow<'a, str>)> {
        let (origin, rest) = self.split(subject)?;
        let path = rest.strip_prefix('/').filter(|path| !path.is_empty())?;
        Some((origin, percent_decode_str(path).decode_utf8().ok()?))
    }
}

impl Spelling {
    pub(crate) fn spell(&self, name: &RoomName) -> String {
        let name = name.as_str();
        match self.url.as_deref() {
            Some(url) if url.name == name => url.whole.clone(),
            Some(url) if is_plain(name) => subject_at(&url.origin, name),
            _ => self.scheme.spell(name).into_owned(),
        }
    }

    /// Sends the frames for news that many members get. Those that spell alike share them, under
    /// one of the `formats`: there is one for each scheme.
    pub(crate) fn send<T>(
        &self,
        news: &Shared<T>,
        formats: [&'static str; 2],
        encode: impl Fn(&T) -> Vec<Frame>,
        cx: &mut Context,
    ) {
        match self.url {
            Some(_) => cx.frames.extend(encode(news)),
            None => {
                cx.frames.extend(news.frames(formats[self.scheme as usize], encode).iter().cloned())
            }
        }
    }
}

/// What the server at `origin` calls the room of this name.
pub(crate) fn subject_at(origin: &str, name: &str) -> String {
    if is_plain(name) {
        format!("{origin}/{}", utf8_percent_encode(name, PATH))
    } else {
        name.into()
    }
}

fn is_plain(name: &str) -> bool {
    !name.starts_with("did:") && !name.contains("://")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{name, site};

    #[test]
    fn a_subject_is_its_rooms_name_unless_it_has_another_spelling() {
        for (subject, room) in [
            ("atomic:x", "did:ad:x"),
            ("notes/atomic:x", "notes/atomic:x"),
            ("https://sync.example/docs/a%20b", "docs/a b"),
            ("https://sync.example/atomic:x", "did:ad:x"),
            ("https://sync.example/", "https://sync.example/"),
            ("https://other.example/docs", "https://other.example/docs"),
        ] {
            assert_eq!(site().room(subject), Ok(name(room)));
            assert_eq!(site().spelling(Scheme::Did, subject).spell(&name(room)), subject);
        }
    }

    #[test]
    fn the_plain_names_in_a_drive_that_was_asked_for_by_url_are_urls() {
        let spelling = site().spelling(Scheme::Did, "https://sync.example/100%");
        assert_eq!(spelling.spell(&name("100%")), "https://sync.example/100%");
        assert_eq!(spelling.spell(&name("a/é?")), "https://sync.example/a/%C3%A9%3F");
        assert_eq!(spelling.spell(&name("did:ad:x")), "did:ad:x");
    }
}
