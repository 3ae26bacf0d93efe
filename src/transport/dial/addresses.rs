//! Finds one of a name's addresses that answers (RFC 8305).

use std::{net::SocketAddr, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{net::lookup_host, time::timeout};

use super::{Failure, Url};

/// How long an attempt runs alone. On UDP an address where nothing listens is only silent.
const HEAD_START: Duration = Duration::from_millis(250);

pub(super) async fn resolve(url: &Url) -> Result<Vec<SocketAddr>, Failure> {
    let found = lookup_host((url.host(), url.port())).await;
    let unknown = |error| Failure::passing(format_args!("cannot resolve {}: {error}", url.host()));
    Ok(found.map_err(unknown)?.collect())
}

/// The first attempt that succeeds, or that fails for good.
pub(super) async fn race<T, F: Future<Output = Result<T, Failure>>>(
    addresses: Vec<SocketAddr>,
    attempt: impl Fn(SocketAddr) -> F,
) -> Result<T, Failure> {
    let (mut untried, mut running) = (addresses.into_iter(), FuturesUnordered::new());
    let mut last = Failure::passing("the name has no address");
    loop {
        running.extend(untried.next().map(&attempt));
        match timeout(HEAD_START, running.next()).await {
            Ok(Some(Err(failure))) if failure.is_passing => last = failure,
            Ok(Some(outcome)) => return outcome,
            Ok(None) => return Err(last),
            Err(_still_running) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use super::*;

    #[tokio::test]
    async fn neither_a_silent_address_nor_a_closed_one_hides_the_next() {
        let attempt = async |address: SocketAddr| match address.port() {
            1 => pending().await,
            2 => Err(Failure::passing("refused")),
            3 => Err(Failure::lasting("untrusted")),
            port => Ok(port),
        };
        let outcome = async |ports: &[u16]| {
            let addresses = ports.iter().map(|&port| ([127, 0, 0, 1], port).into()).collect();
            race(addresses, attempt).await.map_err(|failure| failure.is_passing)
        };
        assert_eq!(outcome(&[1, 2, 4]).await, Ok(4));
        assert_eq!(outcome(&[1, 3]).await, Err(false));
        assert_eq!(outcome(&[2, 2]).await, Err(true));
    }
}
