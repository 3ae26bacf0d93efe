//! `%ELO`: records that the server indexes by their headers, and cannot read.

use super::{
    doc::noise,
    payload::{Covers, Record, Version},
    peer::{Peer, version_of},
    wire::{ELO, MAX_MESSAGE_BYTES, Status, write_list},
};
use crate::conform::{
    Topic, Trial,
    case::{Outcome, ensure, ensure_eq, failed},
};

pub(super) fn topic() -> Topic<Trial> {
    Topic::new("elo")
        .must("A span is relayed unchanged, whatever bytes its peer id has.", span_relayed)
        .must("A snapshot record is relayed unchanged.", snapshot_relayed)
        .must("A container over 256 KiB is taken and relayed in fragments.", large)
        .must("A joiner is sent the spans unchanged, under old key ids and new.", backfill)
        .must("A joiner is sent every span that ends past its counter for that peer.", partial)
        .interop("The version is a Loro vector of the spans' ends, by decimal peer id.", version)
        .should("A span that was sent twice is kept once.", duplicate)
        .should("A span replaces those that it covers.", covering)
        .must("A span that lies inside another does not replace it.", inner)
        .interop("The version stops at a gap in a peer's spans, so that it gets filled.", gap)
        .interop("A snapshot that no spans cover is kept for joiners.", snapshot_kept)
        .interop("An update follows the backfill: only that ends the client's wait.", nudge)
        .must("A span that does not end after its start is an invalid update.", empty_span)
        .malformed()
        .must("A record whose IV is not 12 bytes is an invalid update.", short_iv)
        .malformed()
        .must("A record whose key id is over 64 bytes is an invalid update.", long_key_id)
        .malformed()
        .must("A container that cannot be parsed is an invalid update.", unparsable)
        .malformed()
}

async fn span_relayed(t: &Trial) -> Outcome {
    is_relayed(t, record(Covers::Span { peer: vec![1, 2, 0xfe, 0xff], start: 1, end: 3 })).await
}

async fn snapshot_relayed(t: &Trial) -> Outcome {
    is_relayed(t, snapshot()).await
}

async fn large(t: &Trial) -> Outcome {
    is_relayed(t, Record { ciphertext: noise(MAX_MESSAGE_BYTES + 1), ..span(7, 0, 2) }).await
}

async fn backfill(t: &Trial) -> Outcome {
    let records = [span(7, 0, 2), Record { key_id: "k2".into(), ..span(7, 2, 4) }, span(8, 0, 1)];
    let mut ann = Peer::founder(t, ELO).await?;
    ann.publish(&container(&records)).await?;
    receive(&mut Peer::member(t, "bob", &ann.room).await?, &records).await.map(drop)
}

async fn partial(t: &Trial) -> Outcome {
    let records = [span(7, 0, 2), span(7, 2, 6), span(7, 6, 7), span(8, 0, 1)];
    let (_ann, mut bob) = after(t, &records).await?;
    bob.join_at(&Version([(7, 5)].into()).encode()).await?;
    receive(&mut bob, &records[1..]).await.map(drop)
}

async fn version(t: &Trial) -> Outcome {
    let peer = u64::MAX - 1;
    let (_ann, mut bob) = after(t, &[span(12, 0, 2), span(12, 2, 100), span(peer, 0, 1)]).await?;
    let expected = Version([(12, 100), (peer, 1)].into());
    ensure_eq("the version", expected, version_of(&bob.join().await?.version)?)
}

async fn duplicate(t: &Trial) -> Outcome {
    let twice = span(7, 0, 2);
    ensure_eq("the spans that are kept", vec![(0, 2)], kept(t, &[twice.clone(), twice]).await?)
}

async fn covering(t: &Trial) -> Outcome {
    let spans = kept(t, &[span(7, 0, 2), span(7, 2, 4), span(7, 0, 4)]).await?;
    ensure_eq("the spans that are kept", vec![(0, 4)], spans)
}

async fn inner(t: &Trial) -> Outcome {
    let spans = kept(t, &[span(7, 0, 4), span(7, 0, 2), span(7, 1, 3)]).await?;
    ensure(spans.contains(&(0, 4)), "the span (0, 4) to be kept", format!("{spans:?}"))
}

async fn gap(t: &Trial) -> Outcome {
    let (_ann, mut bob) = after(t, &[span(7, 0, 4), span(7, 8, 9)]).await?;
    ensure_eq("the version", Version([(7, 4)].into()), version_of(&bob.join().await?.version)?)
}

async fn snapshot_kept(t: &Trial) -> Outcome {
    let records = [snapshot()];
    let has_it = stored(t, &records).await?.contains(&records[0]);
    ensure(has_it, "the snapshot in the backfill", "a backfill without it")
}

async fn nudge(t: &Trial) -> Outcome {
    let records = [span(7, 0, 2)];
    let (_ann, mut bob) = after(t, &records).await?;
    bob.join().await?;
    receive(&mut bob, &records).await?;
    bob.inbox.forget_updates();
    let expected = "a later update, such as an empty container";
    bob.updates_until(expected, |updates| Ok(updates.first().map(drop))).await
}

async fn empty_span(t: &Trial) -> Outcome {
    are_invalid(t, &[container(&[span(7, 3, 3)]), container(&[span(7, 3, 2)])]).await
}

async fn short_iv(t: &Trial) -> Outcome {
    let records = [span(7, 0, 2), snapshot()].map(|it| Record { iv: noise(11), ..it });
    are_invalid(t, &records.map(|it| container(&[it]))).await
}

async fn long_key_id(t: &Trial) -> Outcome {
    // 33 characters, so that a server which counts those is found out.
    are_invalid(t, &[container(&[Record { key_id: "é".repeat(33), ..span(7, 0, 2) }])]).await
}

async fn unparsable(t: &Trial) -> Outcome {
    let sound = container(&[span(7, 0, 2)]);
    let unknown_kind = write_list(&[[&[0x02], &span(7, 0, 2).encode()[1..]].concat()]);
    let (cut, trailing) = (sound[..sound.len() - 1].to_vec(), [&sound[..], &[0]].concat());
    are_invalid(t, &[unknown_kind, cut, trailing]).await
}

async fn is_relayed(t: &Trial, record: Record) -> Outcome {
    let ((mut ann, mut bob), records) = (Peer::pair(t, ELO).await?, [record]);
    ann.publish(&container(&records)).await?;
    receive(&mut bob, &records).await.map(drop)
}

async fn are_invalid(t: &Trial, containers: &[Vec<u8>]) -> Outcome {
    let mut eve = Peer::founder(t, ELO).await?;
    for container in containers {
        eve.submit(container, Status::INVALID_UPDATE).await?;
    }
    Ok(())
}

/// A member that has sent the records one by one, and a peer that has yet to join.
async fn after(t: &Trial, records: &[Record]) -> Outcome<(Peer, Peer)> {
    let mut ann = Peer::founder(t, ELO).await?;
    for record in records {
        ann.publish(&write_list(&[record.encode()])).await?;
    }
    let bob = Peer::connect(t, "bob", &ann.room).await?;
    Ok((ann, bob))
}

/// A joiner's whole backfill. A live span marks its end.
async fn stored(t: &Trial, records: &[Record]) -> Outcome<Vec<Record>> {
    let ((mut ann, mut bob), marker) = (after(t, records).await?, [span(999, 0, 1)]);
    bob.join().await?;
    ann.publish(&container(&marker)).await?;
    let mut received = receive(&mut bob, &marker).await?;
    received.retain(|record| *record != marker[0]);
    Ok(received)
}

/// The starts and ends of the spans in that backfill.
async fn kept(t: &Trial, records: &[Record]) -> Outcome<Vec<(u64, u64)>> {
    let bounds = |record: Record| match record.covers {
        Covers::Span { start, end, .. } => Some((start, end)),
        Covers::Snapshot(_) => None,
    };
    Ok(stored(t, records).await?.into_iter().filter_map(bounds).collect())
}

/// Waits for all of `wanted`, and returns every record that has arrived.
async fn receive(peer: &mut Peer, wanted: &[Record]) -> Outcome<Vec<Record>> {
    peer.updates_until("the records as they were sent", |updates| {
        let mut records = Vec::new();
        for update in updates {
            let decoded = Record::decode_container(update);
            records.extend(decoded.map_err(|why| failed("a container of records", why))?);
        }
        Ok(wanted.iter().all(|record| records.contains(record)).then_some(records))
    })
    .await
}

fn span(peer: u64, start: u64, end: u64) -> Record {
    record(Covers::Span { peer: peer.to_string().into(), start, end })
}

fn snapshot() -> Record {
    record(Covers::Snapshot(vec![("7".into(), 5), ("8".into(), 2)]))
}

/// Without the key, ciphertext is noise.
fn record(covers: Covers) -> Record {
    Record { covers, key_id: "k1".into(), iv: noise(12), ciphertext: noise(40) }
}

fn container(records: &[Record]) -> Vec<u8> {
    write_list(&records.iter().map(Record::encode).collect::<Vec<_>>())
}
