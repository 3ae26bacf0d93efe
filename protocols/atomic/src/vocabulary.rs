//! The URLs that Atomic Data uses as keys and values.

macro_rules! urls {
    ($($name:ident = $path:literal;)*) => {
        $(pub(crate) const $name: &str = concat!("https://atomicdata.dev/", $path);)*
    };
}

urls! {
    AUTH_AGENT = "properties/auth/agent";
    AUTH_KEY = "properties/auth/publicKey";
    AUTH_SIGNATURE = "properties/auth/signature";
    AUTH_SUBJECT = "properties/auth/requestedSubject";
    AUTH_TIMESTAMP = "properties/auth/timestamp";

    COMMIT_CLASS = "classes/Commit";
    CREATED_AT = "properties/createdAt";
    DESTROY = "properties/destroy";
    IS_GENESIS = "properties/isGenesis";
    LORO_UPDATE = "properties/loroUpdate";
    SIGNATURE = "properties/signature";
    SIGNER = "properties/signer";
    SUBJECT = "properties/subject";

    LEGACY_PUSH = "properties/push";
    LEGACY_REMOVE = "properties/remove";
    LEGACY_SET = "properties/set";

    APPEND = "properties/append";
    BLOB = "properties/blob";
    DRIVE = "properties/drive";
    GENESIS = "properties/genesis";
    PARENT = "properties/parent";
    READ = "properties/read";
    WRITE = "properties/write";
    PUBLIC_AGENT = "agents/publicAgent";

    AGENT_CLASS = "classes/Agent";
    DESCRIPTION = "properties/description";
    ERROR_CLASS = "classes/Error";
    ERROR_CODE = "properties/errorCode";
    IS_A = "properties/isA";
    PUBLIC_KEY = "properties/publicKey";
}

/// The key of a JSON-AD object's own subject.
pub(crate) const ID: &str = "@id";
