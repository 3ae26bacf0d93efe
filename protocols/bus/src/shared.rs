use std::{
    fmt,
    ops::Deref,
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Frame;

/// A payload on its way to many members of one room, with the frames made from it so far.
pub struct Shared<T>(Arc<(T, Encodings)>);

/// A list that only grows, so readers need no lock. It has one node for each wire format.
#[derive(Default)]
struct Encodings(OnceLock<Box<(&'static str, Vec<Frame>, Encodings)>>);

impl<T> Shared<T> {
    /// Shares `payload`.
    pub fn new(payload: T) -> Self {
        Self(Arc::new((payload, Encodings::default())))
    }

    /// Whether both are clones of one.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    /// The payload's frames in the wire format called `format`. Only the first member to ask runs
    /// `encode`, so the frames must not depend on the member.
    pub fn frames(&self, format: &'static str, encode: impl Fn(&T) -> Vec<Frame>) -> &[Frame] {
        let (payload, first) = &*self.0;
        let mut list = first;
        loop {
            let node = || Box::new((format, encode(payload), Encodings::default()));
            let (known, frames, rest) = &**list.0.get_or_init(node);
            if *known == format {
                return frames;
            }
            list = rest;
        }
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0.0
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T: fmt::Debug> fmt::Debug for Shared<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<T: PartialEq> PartialEq for Shared<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Serialize> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(output)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Shared<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        T::deserialize(input).map(Self::new)
    }
}

impl<T: Eq> Eq for Shared<T> {}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn each_format_is_encoded_once() {
        let (shared, runs) = (Shared::new(()), Cell::new(0));
        for format in ["a", "b", "a", "b", "a"] {
            let expected = vec![Frame::Text(format.into())];
            let member = shared.clone();
            let frames = member.frames(format, |()| {
                runs.set(runs.get() + 1);
                expected.clone()
            });
            assert_eq!(frames, expected);
        }
        assert_eq!(runs.get(), 2);
    }
}
