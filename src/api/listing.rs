//! Which rooms there are, and how clients name them. No room is loaded for it.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value, json};
use syncmux_bus::{FrontEnd, Mount, Refusal, RoomName};

use crate::{front_ends, gateway::Gateway};

/// Slashes are escaped too, or a URL parser would tidy `a/../b` into another name.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub(crate) struct Page {
    pub(crate) rooms: Vec<Listed>,
    /// The `after` for the next page, if there is one.
    pub(crate) next: Option<RoomName>,
}

pub(crate) struct Listed {
    pub(crate) name: RoomName,
    pub(crate) loaded: bool,
    pub(crate) members: usize,
    pub(crate) bridged: bool,
}

/// Up to `limit` rooms that have anything stored or any member, in the order of their names' bytes.
pub(crate) async fn list(
    gateway: &Gateway,
    prefix: &str,
    after: Option<&str>,
    limit: usize,
) -> Result<Page, Refusal> {
    // One more shows whether there is another page.
    let (after, wanted) = (after.unwrap_or_default(), limit.saturating_add(1));
    let mut names = stored(gateway, prefix, after, wanted).await?;
    let is_wanted = |name: &str| name.starts_with(prefix) && name > after;
    names.extend(gateway.router.occupied(is_wanted));
    names.sort_unstable();
    names.dedup();

    let has_more = names.len() > limit;
    names.truncate(limit);
    let next = names.last().filter(|_| has_more).cloned();
    let describe = |name: RoomName| {
        let members = gateway.router.member_count(&name);
        let bridged = gateway.config.bridge(&name).is_some();
        Listed { name, loaded: members.is_some(), members: members.unwrap_or(0), bridged }
    };
    Ok(Page { rooms: names.into_iter().map(describe).collect(), next })
}

/// For each protocol that can name the room, what its client needs. `base` is like `ws://host`.
pub(crate) fn addresses(gateway: &Gateway, name: &RoomName, base: &str) -> Map<String, Value> {
    let address = |end: &dyn FrontEnd| {
        let alias = end
            .alias(name)
            .filter(|alias| gateway.router.aliases.resolve(end.name(), alias) == *name);
        let (field, value) = end.address(alias.as_ref().unwrap_or(name))?;
        let path = match end.mounts().first()? {
            Mount::Rooms(prefix) => {
                format!("{prefix}/{}", utf8_percent_encode(name.as_str(), ESCAPED))
            }
            _ => front_ends::shown_path(end),
        };
        Some((end.name().to_owned(), json!({ "url": format!("{base}{path}"), field: value })))
    };
    front_ends::all().filter_map(address).collect()
}

/// At least `wanted` names if there are so many. A destroyed resource may still take space.
async fn stored(
    gateway: &Gateway,
    prefix: &str,
    after: &str,
    wanted: usize,
) -> Result<Vec<RoomName>, Refusal> {
    let (mut names, mut after) = (Vec::new(), after.to_owned());
    loop {
        let found = gateway.store.rooms(prefix, &after, wanted).await?;
        let last = found.last().filter(|_| found.len() == wanted).cloned();
        let index = gateway.router.catalog.index();
        names.extend(found.into_iter().filter(|name| !index.is_gone(name)));
        match last {
            Some(last) if names.len() < wanted => after = last.as_str().to_owned(),
            _ => return Ok(names),
        }
    }
}
