//! A new host waits for the other nodes to bring their members back, so that no roster shows them
//! leaving and no event passes them by.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::NodeId;
use crate::room::{Letter, Mailbox, Request};

/// For nodes that nobody has named, as after a death.
const SHORTEST: Duration = Duration::from_millis(300);

/// A node that is awaited never comes if its last member has just left.
const LONGEST: Duration = Duration::from_secs(2);

const LOOK_INTERVAL: Duration = Duration::from_millis(25);

pub(super) fn is_resumption(letter: &Letter) -> bool {
    matches!(letter.request, Request::Resume(_))
}

/// Leaves those who have come back first in `mailbox`.
pub(super) async fn gather(mailbox: &Mailbox, awaited: &[NodeId]) {
    let deadline = Instant::now() + LONGEST;
    sleep(SHORTEST).await;
    while !have_come(mailbox, awaited) && Instant::now() < deadline {
        sleep(LOOK_INTERVAL).await;
    }
    let (mut first, rest): (Vec<_>, Vec<_>) = mailbox.take().into_iter().partition(is_resumption);
    first.extend(rest);
    mailbox.put_first(first);
}

fn have_come(mailbox: &Mailbox, nodes: &[NodeId]) -> bool {
    let has_come =
        |&node| mailbox.holds(|it| it.from.node() == Some(node) && it.request.takes_seat());
    nodes.iter().all(has_come)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use syncmux_bus::{Join, RoomName, Seat};

    use super::*;
    use crate::{config::Limits, connection::Outbox, room::Address};

    fn join_from(node: NodeId) -> Letter {
        let outbox = || Outbox::new(&Limits::default());
        let from =
            Address::new(Seat(0), Arc::new(outbox())).introduction().into_address(node, outbox());
        let request = Request::Join(Box::new(Join::new(RoomName::new("room").unwrap())));
        Letter { credit: from.credit(|| {}), from, request }
    }

    #[tokio::test]
    async fn it_waits_for_each_node_that_had_members_but_not_for_ever() {
        let (mailbox, start) = (Mailbox::default(), Instant::now());
        mailbox.post(join_from(1));
        assert!(!have_come(&mailbox, &[1, 2]));
        gather(&mailbox, &[1, 2]).await;
        assert!(start.elapsed() >= LONGEST);

        mailbox.post(join_from(2));
        assert!(have_come(&mailbox, &[1, 2]));
    }
}
