//! Keys that verify tokens. Each has its own algorithms, so a token cannot choose how it is read.

use std::{fs, io, path::Path};

use jsonwebtoken::{
    Algorithm::{self, *},
    DecodingKey, Header,
    jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse},
};
use serde::Deserialize;
use x509_parser::{pem::Pem, prelude::FromDer, x509::SubjectPublicKeyInfo};

use super::SetupError;
use crate::config::{AuthConfig, Secret, decode_text};

/// As long as the hash (RFC 7518, section 3.2). Anyone with a token can guess at it offline.
pub(super) const MIN_SECRET_BYTES: usize = 32;

/// The size in DER of a 2048-bit key, less what its exponent may vary by.
const MIN_RSA_BYTES: usize = 268;

const RSA: &[Algorithm] = &[RS256, RS384, RS512, PS256, PS384, PS512];

const RSA_OID: &str = "1.2.840.113549.1.1.1";
const EC_OID: &str = "1.2.840.10045.2.1";
const P256_OID: &str = "1.2.840.10045.3.1.7";
const P384_OID: &str = "1.3.132.0.34";
const ED25519_OID: &str = "1.3.101.112";

const UNSUPPORTED: &str = "a key must be RSA of 2048 bits or more, P-256, P-384 or Ed25519";

pub(super) struct Key {
    pub(super) material: DecodingKey,
    algorithms: Vec<Algorithm>,
    id: Option<String>,
}

impl Key {
    pub(super) fn shared(secret: &Secret) -> Self {
        Self::new(DecodingKey::from_secret(secret.0.as_bytes()), &[HS256, HS384, HS512])
    }

    fn new(material: DecodingKey, algorithms: &[Algorithm]) -> Self {
        Self { material, algorithms: algorithms.to_vec(), id: None }
    }

    pub(super) fn suits(&self, header: &Header) -> bool {
        self.algorithms.contains(&header.alg)
            && self.id.as_ref().zip(header.kid.as_ref()).is_none_or(|(ours, its)| ours == its)
    }

    fn of_pem(pem: &Pem) -> Result<Self, &'static str> {
        let damaged = "a PEM block is damaged";
        match pem.label.as_str() {
            "PUBLIC KEY" => {
                Self::of_info(&SubjectPublicKeyInfo::from_der(&pem.contents).or(Err(damaged))?.1)
            }
            "CERTIFICATE" => Self::of_info(pem.parse_x509().or(Err(damaged))?.public_key()),
            "RSA PUBLIC KEY" => Self::of_rsa(&pem.contents),
            _ => Err("it must hold only public keys; get one with `openssl pkey -pubout`"),
        }
    }

    fn of_info(info: &SubjectPublicKeyInfo<'_>) -> Result<Self, &'static str> {
        let bits = &*info.subject_public_key.data;
        let curve = info.algorithm.parameters.as_ref().and_then(|it| it.as_oid().ok());
        let curve = curve.map(|curve| curve.to_id_string());
        match (info.algorithm.algorithm.to_id_string().as_str(), curve.as_deref()) {
            (RSA_OID, _) => Self::of_rsa(bits),
            (EC_OID, Some(P256_OID)) => Ok(Self::new(DecodingKey::from_ec_der(bits), &[ES256])),
            (EC_OID, Some(P384_OID)) => Ok(Self::new(DecodingKey::from_ec_der(bits), &[ES384])),
            (ED25519_OID, _) => Ok(Self::new(DecodingKey::from_ed_der(bits), &[EdDSA])),
            _ => Err(UNSUPPORTED),
        }
    }

    fn of_rsa(der: &[u8]) -> Result<Self, &'static str> {
        let key = Self::new(DecodingKey::from_rsa_der(der), RSA);
        (der.len() >= MIN_RSA_BYTES).then_some(key).ok_or(UNSUPPORTED)
    }

    /// A set is published, so a shared secret in it is none.
    fn of_jwk(jwk: Jwk) -> Option<Self> {
        let algorithms = match &jwk.algorithm {
            AlgorithmParameters::RSA(_) => RSA,
            AlgorithmParameters::EllipticCurve(it) if it.curve == EllipticCurve::P256 => &[ES256],
            AlgorithmParameters::EllipticCurve(it) if it.curve == EllipticCurve::P384 => &[ES384],
            AlgorithmParameters::OctetKeyPair(it) if it.curve == EllipticCurve::Ed25519 => &[EdDSA],
            _ => return None,
        };
        let mut key = Self::new(DecodingKey::from_jwk(&jwk).ok()?, algorithms);
        if let Some(named) = jwk.common.key_algorithm {
            let named: Algorithm = named.to_string().parse().ok()?;
            key.algorithms.retain(|&algorithm| algorithm == named);
        }
        key.id = jwk.common.key_id;
        jwk.common.public_key_use.is_none_or(|it| it == PublicKeyUse::Signature).then_some(key)
    }
}

/// The shared secret, without the space that an editor or a shell puts around it.
pub(crate) fn secret(config: &AuthConfig) -> Result<Option<Secret>, SetupError> {
    let text = match (&config.secret, &config.secret_file) {
        (Some(_), Some(_)) => return Err(SetupError::Both("`secret`", "`secret_file`")),
        (Some(secret), None) => secret.0.clone(),
        (None, Some(path)) => read(path)?,
        (None, None) => return Ok(None),
    };
    match text.trim() {
        secret if secret.len() < MIN_SECRET_BYTES => Err(SetupError::ShortSecret(secret.len())),
        secret if secret.starts_with("-----BEGIN") => Err(SetupError::PemSecret),
        secret => Ok(Some(Secret(secret.to_owned()))),
    }
}

pub(super) fn read_pem(path: &Path) -> Result<Vec<Key>, SetupError> {
    let text = read(path)?;
    let keys: Result<Vec<_>, _> = Pem::iter_from_buffer(text.as_bytes())
        .map(|pem| Key::of_pem(&pem.or(Err("it is not PEM"))?))
        .collect();
    keys.and_then(|keys| if keys.is_empty() { Err("it holds no PEM key") } else { Ok(keys) })
        .map_err(|why| SetupError::Keys(path.to_owned(), why))
}

/// Passes over keys of other kinds and uses, which an issuer is free to publish.
pub(super) fn parse_jwks(json: &[u8]) -> Result<Vec<Key>, &'static str> {
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let set: Set = serde_json::from_slice(json).or(Err("it is not a JSON Web Key Set"))?;
    let usable = |key| Key::of_jwk(serde_json::from_value(key).ok()?);
    Ok(set.keys.into_iter().filter_map(usable).collect())
}

pub(super) fn read(path: &Path) -> Result<String, SetupError> {
    let text = fs::read(path).and_then(|bytes| {
        decode_text(&bytes)
            .map_err(|why| io::Error::new(io::ErrorKind::InvalidData, why.to_string()))
    });
    text.map_err(|why| SetupError::Read(path.to_owned(), why))
}
