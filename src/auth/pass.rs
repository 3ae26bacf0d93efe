//! What one caller has shown, and what that allows.

use std::{collections::HashSet, future::pending, sync::Arc, time::Instant};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use syncmux_bus::{Cause, Permission, Refusal, RoomName};
use tokio::time::sleep_until;

use super::{Judge, Need, forbidden, jwt::Verified, places};

/// Enough for a few hundred room patterns.
const MAX_TOKEN_BYTES: usize = 16 << 10;

/// How many rooms of one request the callback is asked about at a time.
const QUESTIONS_AT_ONCE: usize = 32;

/// It may hold a token, so it has no `Debug`.
#[derive(Clone)]
pub(crate) enum Pass {
    /// No token is needed.
    Open {
        is_admin: bool,
    },
    /// There is no token that could be judged.
    Refused(&'static str),
    Token(Arc<Token>),
}

pub(crate) struct Token {
    text: Box<str>,
    digest: blake3::Hash,
    judge: Arc<Judge>,
    /// Spares a connection with many rooms from checking one signature for each.
    verified: Mutex<Option<Verified>>,
    /// The last room that the callback allowed.
    proved_in: Mutex<Option<RoomName>>,
}

/// What a judge says of a token, in one room or in none.
#[derive(Clone)]
pub(super) struct Verdict {
    pub(super) subject: Option<Arc<str>>,
    pub(super) permission: Option<Permission>,
    pub(super) is_admin: bool,
    /// When to ask again.
    pub(super) until: Instant,
}

/// A token's right to one room.
pub(crate) struct Grant {
    pub(crate) permission: Permission,
    pub(crate) subject: Option<Arc<str>>,
    /// Stands for the subject or, without one, for the token.
    pub(crate) holder: blake3::Hash,
    is_admin: bool,
    until: Instant,
}

/// Those of some rooms that a pass allows.
pub(crate) struct Reach(Option<HashSet<RoomName>>);

impl Grant {
    /// What a room needs of one that another node has made, and watches over.
    pub(crate) fn foreign(
        permission: Permission,
        subject: Option<Arc<str>>,
        holder: blake3::Hash,
    ) -> Self {
        Self { permission, subject, holder, is_admin: false, until: Instant::now() }
    }
}

impl Pass {
    pub(super) fn of_token(judge: &Arc<Judge>, bytes: &[u8]) -> Self {
        if bytes.len() > MAX_TOKEN_BYTES {
            return Self::Refused("the token is longer than 16 KiB");
        }
        let Ok(text) = str::from_utf8(bytes).map(str::trim) else {
            return Self::Refused("the token is not UTF-8");
        };
        let text = places::bearer(text).unwrap_or(text);
        Self::Token(Arc::new(Token {
            text: text.into(),
            digest: blake3::hash(text.as_bytes()),
            judge: Arc::clone(judge),
            verified: Mutex::default(),
            proved_in: Mutex::default(),
        }))
    }

    pub(crate) fn is_open(&self) -> bool {
        matches!(self, Self::Open { .. })
    }

    /// The one decision on a room. `None` stands for every right, with no end.
    pub(crate) async fn grant(
        &self,
        room: &RoomName,
        need: Need,
    ) -> Result<Option<Arc<Grant>>, Refusal> {
        let Some(token) = self.token()? else { return Ok(None) };
        let Verdict { subject, permission, is_admin, until } = token.verdict(Some(room)).await?;
        let permission = match (permission, need) {
            (None, _) => return Err(forbidden("the token gives no right to this room")),
            (Some(Permission::Read), Need::Write) => {
                return Err(forbidden("the token may only read this room"));
            }
            (Some(permission), _) => permission,
        };
        let holder = token.holder(subject.as_deref());
        Ok(Some(Arc::new(Grant { permission, subject, holder, is_admin, until })))
    }

    /// It fails only if there is no telling for now.
    pub(crate) async fn allows(&self, room: &RoomName, need: Need) -> Result<bool, Refusal> {
        match self.grant(room, need).await {
            Err(why) if why.is_passing() => Err(why),
            granted => Ok(granted.is_ok()),
        }
    }

    pub(crate) async fn reach(&self, rooms: Vec<RoomName>, need: Need) -> Result<Reach, Refusal> {
        if self.is_open() {
            return Ok(Reach::ALL);
        }
        let ask = |room: RoomName| async move { (self.allows(&room, need).await, room) };
        let mut answers = stream::iter(rooms).map(ask).buffer_unordered(QUESTIONS_AT_ONCE);
        let mut allowed = HashSet::new();
        while let Some((is_allowed, room)) = answers.next().await {
            allowed.extend(is_allowed?.then_some(room));
        }
        Ok(Reach(Some(allowed)))
    }

    /// Returns once `grant` no longer holds as it is. The refusal is a passing one if the only news
    /// is another permission.
    pub(crate) async fn lapse(&self, room: &RoomName, grant: Option<Arc<Grant>>) -> Refusal {
        let Some(mut grant) = grant else { return pending().await };
        loop {
            sleep_until(grant.until.into()).await;
            // Boxed, since a seat spends nearly all of its life asleep.
            match Box::pin(self.grant(room, Need::Read)).await {
                Ok(Some(new))
                    if (new.permission, new.is_admin) == (grant.permission, grant.is_admin) =>
                {
                    grant = new
                }
                Ok(_) => return Refusal::new(Cause::Unavailable, "the rights have changed"),
                Err(why) => return why,
            }
        }
    }

    pub(crate) async fn require_admin(&self) -> Result<(), Refusal> {
        match self.token()? {
            None if matches!(self, Self::Open { is_admin: true }) => Ok(()),
            None => Err(forbidden(
                "this needs an admin's token or, on a gateway without credentials, \
                 a direct request from its own machine",
            )),
            Some(token) if token.verdict(None).await?.is_admin => Ok(()),
            Some(_) => Err(forbidden("the token has no admin right")),
        }
    }

    /// Refuses a pass that can be seen to allow nothing without naming a room.
    pub(crate) async fn screen(&self) -> Result<(), Refusal> {
        match self.token()? {
            Some(token) if matches!(*token.judge, Judge::Keys(_)) => {
                token.verdict(None).await.map(drop)
            }
            _ => Ok(()),
        }
    }

    /// Whether it is good for anything at all.
    pub(crate) async fn is_proof(&self) -> bool {
        let Self::Token(token) = self else { return self.is_open() };
        let proved_in = token.proved_in.lock().clone();
        if let Some(room) = proved_in
            && self.allows(&room, Need::Read).await.unwrap_or(true)
        {
            return true;
        }
        // A backend may say `none` of a token that it has never seen.
        let is_signed = matches!(*token.judge, Judge::Keys(_));
        let vouches = |it: Verdict| is_signed || it.subject.is_some() || it.permission.is_some();
        token.verdict(None).await.is_ok_and(vouches)
    }

    /// A name that a peer gives itself, made such that no other holder can claim the same.
    pub(crate) fn scoped(&self, name: &str) -> Arc<str> {
        let Self::Token(token) = self else { return format!(" {name}").into() };
        let subject = match &*token.judge {
            Judge::Keys(verifier) => verifier.subject(&token.text),
            Judge::Callback(_) => None,
        };
        format!("{} {name}", token.holder(subject.as_deref())).into()
    }

    fn token(&self) -> Result<Option<&Token>, Refusal> {
        match self {
            Self::Open { .. } => Ok(None),
            Self::Refused(why) => Err(forbidden(why)),
            Self::Token(token) => Ok(Some(token)),
        }
    }
}

impl Token {
    async fn verdict(&self, room: Option<&RoomName>) -> Result<Verdict, Refusal> {
        match &*self.judge {
            Judge::Keys(verifier) => verifier.judge(&self.text, &self.verified, room).await,
            Judge::Callback(callback) => {
                let verdict = callback.judge(&self.text, self.digest, room).await?;
                if let Some(room) = room.filter(|_| verdict.permission.is_some()) {
                    *self.proved_in.lock() = Some(room.clone());
                }
                Ok(verdict)
            }
        }
    }

    fn holder(&self, subject: Option<&str>) -> blake3::Hash {
        let of_subject = |it: &str| blake3::derive_key("syncmux subject", it.as_bytes()).into();
        subject.map_or(self.digest, of_subject)
    }
}

impl Reach {
    pub(crate) const ALL: Self = Self(None);

    pub(crate) fn covers(&self, room: &RoomName) -> bool {
        self.0.as_ref().is_none_or(|allowed| allowed.contains(room))
    }
}
