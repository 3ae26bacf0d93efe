//! The conformance suite. `docs/conformance.md` describes it.
//!
//! Each protocol has its cases and a codec of its own. The gateway's is not used, so that a mistake
//! in it cannot pass its own test.

mod atomic;
mod automerge;
mod case;
mod log;
mod loro;
mod report;
mod runner;
mod secrets;
mod silt;
mod socket;
mod trial;
mod visit;
mod yjs;

use serde_json::Value;
use syncmux_bus::Frame;

use case::{Case, Topic};
pub(crate) use case::{Filter, Level, Listed};
pub(crate) use log::Sender;
pub(crate) use report::{Finding, Report, Verdict, html, junit};
pub(crate) use runner::{Choice, test_client, test_server};
pub(crate) use trial::Target;
use trial::Trial;
pub(crate) use visit::Door;
use visit::Visit;

pub(crate) const SUITES: &[Suite] =
    &[loro::SUITE, automerge::SUITE, yjs::SUITE, atomic::SUITE, silt::SUITE];

/// All that the tester knows of one protocol.
pub(crate) struct Suite {
    pub(crate) name: &'static str,
    /// A frame's fields as a JSON object, or what is wrong with it. Bytes are hex.
    pub(crate) decode: fn(&Frame, Sender) -> Result<Value, String>,
    pub(crate) subprotocol: Option<&'static str>,
    has_room_in_path: bool,
    server_topics: fn() -> Vec<Topic<Trial>>,
    /// Each of these is named `client-` and something.
    client_topics: fn() -> Vec<Topic<Visit>>,
}

impl Suite {
    /// The cases that test this side.
    pub(crate) fn list(&self, tested: Sender, filter: &Filter) -> Vec<Listed> {
        match tested {
            Sender::Server => {
                self.cases(self.server_topics, filter).map(|it| it.listed()).collect()
            }
            Sender::Client => {
                self.cases(self.client_topics, filter).map(|it| it.listed()).collect()
            }
        }
    }

    fn cases<T: 'static>(
        &self,
        topics: fn() -> Vec<Topic<T>>,
        filter: &Filter,
    ) -> impl Iterator<Item = Case<T>> {
        let cases = topics().into_iter().flat_map(|topic| topic.into_cases(self.name));
        cases.filter(|case| filter.admits(&case.listed()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;

    #[test]
    fn every_case_has_an_id_and_a_requirement_of_its_own() {
        let sides = SUITES.iter().flat_map(|it| [(it, Sender::Server), (it, Sender::Client)]);
        let cases: Vec<_> =
            sides.flat_map(|(it, side)| it.list(side, &Filter::default())).collect();
        assert_eq!(cases.iter().map(|it| &it.id).collect::<HashSet<_>>().len(), cases.len());
        let protocol = |case: &Listed| case.id.split('/').next().map(str::to_owned);
        let requirements: HashSet<_> =
            cases.iter().map(|it| (protocol(it), &it.requirement)).collect();
        assert_eq!(requirements.len(), cases.len());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_bytes_decode_to_an_object_or_a_reason(bytes: Vec<u8>) {
            for (suite, sender) in SUITES.iter().flat_map(|it| [(it, Sender::Client), (it, Sender::Server)]) {
                let decoded = (suite.decode)(&Frame::Binary(bytes.clone().into()), sender);
                prop_assert!(decoded.map_or_else(|why| !why.is_empty(), |it| it.is_object()));
            }
        }
    }
}
