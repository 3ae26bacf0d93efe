//! `syncmux token`.

use std::{
    env, fs,
    io::{self, Write},
    path::PathBuf,
};

use jsonwebtoken::{Algorithm, EncodingKey, Header};

use crate::{
    auth::{self, Claims, Rights, SetupError},
    config::{AuthConfig, Config, ConfigError, Pattern, Secret},
};

/// It has no flag, since every user of a machine can read a command line.
const SECRET_VARIABLE: &str = "SYNCMUX_AUTH_SECRET";

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("rights").required(true).multiple(true))]
pub(super) struct Token {
    /// Let it read the rooms that match, where `*` is any text; may be repeated
    #[arg(long, group = "rights", value_name = "PATTERN")]
    read: Vec<Pattern>,
    /// Let it read and change the rooms that match; may be repeated
    #[arg(long, group = "rights", value_name = "PATTERN")]
    write: Vec<Pattern>,
    /// Let it write every room, and use the operator's routes
    #[arg(long, group = "rights")]
    admin: bool,
    /// Who it is for
    #[arg(long, value_name = "NAME")]
    subject: Option<String>,
    /// How long it lasts, such as 15m or 30days
    #[arg(long, visible_alias = "ttl", value_name = "TIME", default_value = "1h")]
    lifetime: humantime::Duration,
    /// The gateway's TOML file, for its secret, issuer and audience
    #[arg(long, env = "SYNCMUX_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    secret: SecretSource,
    /// Sign with this PEM key (RSA, P-256, P-384 or Ed25519) in place of the secret
    #[arg(long, value_name = "FILE")]
    private_key: Option<PathBuf>,
    /// The `kid` of that key in the gateway's JWKS
    #[arg(long, value_name = "ID", requires = "private_key")]
    key_id: Option<String>,
}

/// Where the shared secret is, if not in the config.
#[derive(Clone, clap::Args)]
pub(super) struct SecretSource {
    /// A file with the secret that signs tokens; or put the secret in SYNCMUX_AUTH_SECRET
    #[arg(long, env = "SYNCMUX_AUTH_SECRET_FILE", value_name = "FILE")]
    secret_file: Option<PathBuf>,
}

#[derive(Debug, thiserror::Error)]
pub(super) enum TokenError {
    #[error("cannot read the config {0:?}: {1}")]
    Config(PathBuf, Box<ConfigError>),
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(
        "there is nothing to sign with; set {SECRET_VARIABLE}, or pass --secret-file, \
         --private-key, or a --config with a secret"
    )]
    NoKey,
    #[error(
        "{0:?} is not an unencrypted PKCS#8 private key of RSA, P-256, P-384 or Ed25519; \
         `openssl pkey -in FILE` converts other forms"
    )]
    BadKey(PathBuf),
    #[error("cannot print the token: {0}")]
    Print(#[from] io::Error),
}

impl Token {
    pub(super) fn run(self) -> Result<(), TokenError> {
        let read =
            |path: PathBuf| Config::read(&path).map_err(|e| TokenError::Config(path, e.into()));
        let config = self.secret.apply(self.config.map(read).transpose()?.unwrap_or_default().auth);
        let rights = Rights { read: self.read, write: self.write, admin: self.admin };
        let mut claims = Claims::new(&config, rights, *self.lifetime);
        claims.sub = self.subject;
        let token = match self.private_key {
            Some(path) => sign_with_key(&claims, path, self.key_id)?,
            None => claims.sign(&auth::secret(&config)?.ok_or(TokenError::NoKey)?),
        };
        Ok(writeln!(io::stdout(), "{token}")?)
    }
}

impl SecretSource {
    /// Replaces the config's secret, in whichever form it has one.
    pub(super) fn apply(self, config: AuthConfig) -> AuthConfig {
        let variable = env::var_os(SECRET_VARIABLE).map(|it| Secret(it.to_string_lossy().into()));
        match (self.secret_file, variable) {
            (Some(file), _) => AuthConfig { secret: None, secret_file: Some(file), ..config },
            (None, Some(secret)) => {
                AuthConfig { secret: Some(secret), secret_file: None, ..config }
            }
            (None, None) => config,
        }
    }
}

/// The key decides the algorithm: it signs under only one of these.
fn sign_with_key(
    claims: &Claims,
    path: PathBuf,
    kid: Option<String>,
) -> Result<String, TokenError> {
    let pem = fs::read(&path).map_err(|why| SetupError::Read(path.clone(), why))?;
    let readings = [
        (Algorithm::RS256, EncodingKey::from_rsa_pem(&pem)),
        (Algorithm::ES256, EncodingKey::from_ec_pem(&pem)),
        (Algorithm::ES384, EncodingKey::from_ec_pem(&pem)),
        (Algorithm::EdDSA, EncodingKey::from_ed_pem(&pem)),
    ];
    let signed = readings.into_iter().find_map(|(algorithm, key)| {
        let header = Header { kid: kid.clone(), ..Header::new(algorithm) };
        jsonwebtoken::encode(&header, claims, &key.ok()?).ok()
    });
    signed.ok_or(TokenError::BadKey(path))
}
