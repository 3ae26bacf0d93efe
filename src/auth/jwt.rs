//! Judges a token by its signature and its claims.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use jsonwebtoken::{Header, Validation, errors::ErrorKind};
use parking_lot::Mutex;
use syncmux_bus::{Cause, Refusal, RoomName};

use super::{
    Claims, SetupError, forbidden,
    jwks::KeySet,
    keys::{self, Key},
    pass::Verdict,
};
use crate::config::AuthConfig;

/// A token is looked at again at least this often, since timers do not follow the calendar's clock.
const REVIEW_TIME: Duration = Duration::from_secs(10 * 60);

pub(super) struct Verifier {
    fixed: Vec<Key>,
    set: Option<Arc<KeySet>>,
    issuer: Option<String>,
    audience: Option<String>,
}

/// Claims whose signature is good, and until when that needs no checking again.
pub(super) type Verified = (Arc<Claims>, Instant);

impl Verifier {
    pub(super) fn new(config: &AuthConfig) -> Result<Self, SetupError> {
        let mut fixed = Vec::from_iter(keys::secret(config)?.map(|secret| Key::shared(&secret)));
        for path in &config.public_keys {
            fixed.extend(keys::read_pem(path)?);
        }
        let set = config.jwks.as_deref().map(|source| KeySet::new(source, config)).transpose()?;
        Ok(Self { fixed, set, issuer: config.issuer.clone(), audience: config.audience.clone() })
    }

    pub(super) async fn judge(
        &self,
        token: &str,
        known: &Mutex<Option<Verified>>,
        room: Option<&RoomName>,
    ) -> Result<Verdict, Refusal> {
        let fresh = known.lock().clone().filter(|(_, until)| *until > Instant::now());
        let (claims, review) = match fresh {
            Some(verified) => verified,
            None => {
                let verified = self.verify(token).await?;
                known.lock().insert(verified).clone()
            }
        };
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64();
        let left = claims.time_left(now)?.min(REVIEW_TIME);
        Ok(Verdict {
            subject: claims.subject(),
            permission: room.and_then(|room| claims.rights.permission(room)),
            is_admin: claims.rights.admin,
            until: review.min(Instant::now() + left),
        })
    }

    /// The subject of a token that is good by the keys at hand.
    pub(super) fn subject(&self, token: &str) -> Option<Arc<str>> {
        let header = jsonwebtoken::decode_header(token).ok()?;
        let fetched = self.set.as_ref().map(|set| set.at_hand()).unwrap_or_default();
        let claims = self.open(token, &header, self.fixed.iter().chain(&*fetched)).ok()??;
        claims.time_left(SystemTime::UNIX_EPOCH.elapsed().ok()?.as_secs_f64()).ok()?;
        claims.subject()
    }

    async fn verify(&self, token: &str) -> Result<Verified, Refusal> {
        let header = jsonwebtoken::decode_header(token)
            .map_err(|_| forbidden("the token is not a JWT with a supported algorithm"))?;
        if let Some(claims) = self.open(token, &header, &self.fixed)? {
            return Ok((claims, Instant::now() + REVIEW_TIME));
        }
        if let Some(set) = &self.set {
            // The second time, in case the issuer has a new key.
            for is_wanting in [false, true] {
                let loaded = set.load(is_wanting).await;
                if let Some(claims) = self.open(token, &header, &*loaded.keys)? {
                    return Ok((claims, loaded.until));
                }
                if is_wanting && loaded.has_failed {
                    return Err(Refusal::new(Cause::Unavailable, "the keys cannot be had for now"));
                }
            }
        }
        Err(forbidden("the token is not signed by a key of this gateway"))
    }

    /// `None` if none of the keys has signed it.
    fn open<'a>(
        &self,
        token: &str,
        header: &Header,
        keys: impl IntoIterator<Item = &'a Key>,
    ) -> Result<Option<Arc<Claims>>, Refusal> {
        // The library would pass over a time of the wrong type, so it checks only the signature.
        let mut signature_only = Validation::new(header.alg);
        signature_only.required_spec_claims.clear();
        (signature_only.validate_exp, signature_only.validate_aud) = (false, false);

        for key in keys.into_iter().filter(|key| key.suits(header)) {
            match jsonwebtoken::decode::<Claims>(token, &key.material, &signature_only) {
                Ok(token) => {
                    token.claims.check_parties(self.issuer.as_ref(), self.audience.as_ref())?;
                    return Ok(Some(Arc::new(token.claims)));
                }
                Err(error) => {
                    if let ErrorKind::Json(fault) = error.kind() {
                        return Err(forbidden(format_args!("the token's claims are bad: {fault}")));
                    }
                }
            }
        }
        Ok(None)
    }
}
