//! The certificate that QUIC uses when the operator gives none. A browser takes it by its hash if
//! it is ECDSA and valid for two weeks at most.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    path::Path,
    time::{Duration, SystemTime},
};

use wtransport::Identity;

use super::pair::{Pair, PairError, Pem};
use crate::config::PemFiles;

/// In the data directory. One file holds key and certificate, so they are replaced together.
pub(super) const FILE_NAME: &str = "self-signed.pem";

pub(super) const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// The longest validity that browsers accept by hash.
const MAX_VALIDITY: Duration = DAY.saturating_mul(14);

/// A day short of the most, so that no browser's rounding matters.
const VALIDITY: Duration = DAY.saturating_mul(13);

/// How wrong a client's clock may be. A certificate starts this early, and is replaced this long
/// before its end.
const CLOCK_SKEW: Duration = DAY;

pub(super) struct SelfSigned {
    pub(super) pair: Pair,
    files: PemFiles,
    /// The PEM text, for as long as the disk has not taken it.
    unsaved: Option<String>,
}

impl SelfSigned {
    /// The stored certificate if it will do, or else a new one.
    pub(super) fn open(data: &Path, now: SystemTime) -> Self {
        let path = data.join(FILE_NAME);
        let files = PemFiles { cert: path.clone(), key: path };
        match Pem::read(&files).and_then(|pem| Pair::parse(&pem, &files)) {
            Ok(pair) if will_do(&pair, now) => return Self { pair, files, unsaved: None },
            Ok(_) => tracing::info!("renewing the self-signed certificate"),
            Err(PairError::Read(_, error)) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => tracing::warn!(%error, "replacing the self-signed certificate"),
        }
        Self::create(files, now)
    }

    fn create(files: PemFiles, now: SystemTime) -> Self {
        let (pair, text) = fresh(now);
        let unsaved = save(&files.cert, &text).err().map(|error| {
            tracing::warn!(%error, "cannot store the self-signed certificate; serving it anyway");
            text
        });
        Self { pair, files, unsaved }
    }

    /// The pair to serve from `now` on.
    pub(super) fn renew(&mut self, now: SystemTime) -> &Pair {
        if will_do(&self.pair, now) {
            self.unsaved.take_if(|text| save(&self.files.cert, text).is_ok());
        } else {
            *self = Self::create(self.files.clone(), now);
        }
        &self.pair
    }
}

/// A new pair, and its PEM text.
pub(super) fn fresh(now: SystemTime) -> (Pair, String) {
    let start = now - CLOCK_SKEW;
    let text = generate(start..start + VALIDITY);
    let pem = Pem { cert: text.clone().into(), key: text.clone().into() };
    let names = PemFiles { cert: FILE_NAME.into(), key: FILE_NAME.into() };
    (Pair::parse(&pem, &names).expect("a generated pair is sound"), text)
}

/// A key and a certificate, in PEM.
pub(super) fn generate(validity: Range<SystemTime>) -> String {
    let identity = Identity::self_signed_builder()
        .subject_alt_names(["localhost", "127.0.0.1", "::1"])
        .validity_period(validity.start.into(), validity.end.into())
        .build()
        .expect("the names are valid");
    identity.private_key().to_secret_pem() + &identity.certificate_chain().as_slice()[0].to_pem()
}

fn will_do(pair: &Pair, now: SystemTime) -> bool {
    let Range { start, end } = pair.validity;
    start <= now && now + CLOCK_SKEW < end && end <= start + MAX_VALIDITY
}

/// After a crash the file is the old one or the new one, and only its owner has ever read it.
fn save(path: &Path, text: &str) -> io::Result<()> {
    let draft = path.with_extension("new");
    // A draft that is left over would keep its own permissions.
    let _if_any = fs::remove_file(&draft);
    let mut options = File::options();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = options.write(true).create_new(true).open(&draft)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}
