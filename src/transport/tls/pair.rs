//! A certificate chain and its key, from PEM.

use std::{
    fs::File,
    io::{self, Read},
    ops::Range,
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use rustls::{
    pki_types::{
        CertificateDer, PrivateKeyDer,
        pem::{self, PemObject},
    },
    sign::CertifiedKey,
};

use crate::config::PemFiles;

/// Far above any real chain. The files are read every second, and a wrong path can be endless.
const FILE_BYTES: u64 = 1 << 20;

/// A chain of at least one certificate, and the key of the first.
#[derive(Clone)]
pub(super) struct Pair {
    pub(super) key: Arc<CertifiedKey>,
    pub(super) validity: Range<SystemTime>,
}

/// What the two files hold.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Pem {
    pub(super) cert: Vec<u8>,
    pub(super) key: Vec<u8>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum PairError {
    #[error("cannot read {0:?}: {1}")]
    Read(PathBuf, io::Error),
    #[error("{0:?} holds no {1} in PEM form")]
    Missing(PathBuf, &'static str),
    #[error("{0:?} is cut short or is not valid PEM")]
    Malformed(PathBuf),
    #[error("the certificate in {0:?} is not valid X.509")]
    BadCertificate(PathBuf),
    #[error("the key in {0:?} is not RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519")]
    BadKey(PathBuf),
    #[error("the key in {:?} does not belong to the first certificate in {:?}", .0.key, .0.cert)]
    Mismatch(PemFiles),
    #[error("the certificate in {0:?} has expired")]
    Expired(PathBuf),
}

impl Pair {
    /// `files` names the sources in errors.
    pub(super) fn parse(pem: &Pem, files: &PemFiles) -> Result<Self, PairError> {
        let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem.cert).collect();
        let chain = chain.map_err(|_| PairError::Malformed(files.cert.clone()))?;
        let missing = || PairError::Missing(files.cert.clone(), "certificate");
        let bad_certificate = || PairError::BadCertificate(files.cert.clone());
        let validity = validity(chain.first().ok_or_else(missing)?).ok_or_else(bad_certificate)?;

        let key = PrivateKeyDer::from_pem_slice(&pem.key).map_err(|error| match error {
            pem::Error::NoItemsFound => {
                PairError::Missing(files.key.clone(), "unencrypted private key")
            }
            _ => PairError::Malformed(files.key.clone()),
        })?;
        match CertifiedKey::from_der(chain, key, &super::crypto()) {
            Ok(key) => Ok(Self { key: Arc::new(key), validity }),
            Err(rustls::Error::InconsistentKeys(_)) => Err(PairError::Mismatch(files.clone())),
            Err(rustls::Error::InvalidCertificate(_)) => Err(bad_certificate()),
            Err(_) => Err(PairError::BadKey(files.key.clone())),
        }
    }

    pub(super) fn check_expiry(&self, now: SystemTime, files: &PemFiles) -> Result<(), PairError> {
        if now < self.validity.end { Ok(()) } else { Err(PairError::Expired(files.cert.clone())) }
    }
}

impl Pem {
    pub(super) fn read(files: &PemFiles) -> Result<Self, PairError> {
        let read = |path: &Path| read(path).map_err(|error| PairError::Read(path.into(), error));
        Ok(Self { cert: read(&files.cert)?, key: read(&files.key)? })
    }
}

pub(crate) fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    if File::open(path)?.take(FILE_BYTES + 1).read_to_end(&mut content)? as u64 > FILE_BYTES {
        return Err(io::Error::other("it is larger than 1 MiB"));
    }
    // Some editors put a byte order mark before the first line.
    Ok(content.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&content).to_vec())
}

fn validity(certificate: &[u8]) -> Option<Range<SystemTime>> {
    let (_, certificate) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let validity = certificate.validity();
    Some(validity.not_before.to_datetime().into()..validity.not_after.to_datetime().into())
}
