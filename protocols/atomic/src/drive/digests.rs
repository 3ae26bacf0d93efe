//! The hashes by which two copies of a drive, or of a range of it, are found equal. Each is the
//! SHA-256 of a text, in which peers are in the order of their decimal digits.

use std::{array, collections::BTreeSet, ops::Range, sync::LazyLock};

use sha2::{Digest, Sha256};
use syncmux_bus::Counters;

use super::Entry;

/// The first hash has a counter for every peer in every resource, and most resources have peers of
/// their own. This many are 512 MiB of text, which is all that a JavaScript string holds. A larger
/// drive does not match, and is found equal by its ranges instead.
const MAX_DENSE_COUNTERS: usize = 1 << 28;

/// How many of the zeros that make up most of that text are hashed in one call.
const ZEROS_AT_ONCE: usize = 1024;

type Hash = [u8; 32];

/// The first hash: `a:5,2|b:0,1`.
pub(super) fn dense(entries: &[Entry]) -> Option<Hash> {
    static ZEROS: LazyLock<String> = LazyLock::new(|| ",0".repeat(ZEROS_AT_ONCE));

    let versions: Vec<_> = entries.iter().map(|entry| as_text(&entry.version)).collect();
    let peers: BTreeSet<_> = versions.iter().flatten().map(|(peer, _)| peer).collect();
    let peers = Vec::from_iter(peers);
    if peers.len().saturating_mul(entries.len()) > MAX_DENSE_COUNTERS {
        return None;
    }
    let mut hasher = Sha256::new();
    for (row, (entry, version)) in entries.iter().zip(&versions).enumerate() {
        hasher.update(format!("{}{}:", if row == 0 { "" } else { "|" }, entry.subject));
        // The first counter of a row has no comma before it.
        let mut put = |column, text: &str| hasher.update(&text[usize::from(column == 0)..]);
        let counters = version
            .iter()
            .map(|(peer, counter)| (peers.partition_point(|known| *known < peer), Some(counter)));
        let mut column = 0;
        for (next, counter) in counters.chain([(peers.len(), None)]) {
            for start in (column..next).step_by(ZEROS_AT_ONCE) {
                put(start, &ZEROS[..2 * (next - start).min(ZEROS_AT_ONCE)]);
            }
            counter.inspect(|counter| put(next, &format!(",{counter}")));
            column = next + 1;
        }
    }
    Some(hasher.finalize().into())
}

/// The second hash: `a:10=5,9=2|b:9=1`.
pub(super) fn sparse(entries: &[Entry]) -> Hash {
    let lines: Vec<_> = entries.iter().map(|entry| line(entry, ':', '=')).collect();
    Sha256::digest(lines.join("|")).into()
}

/// For each span, the XOR of the hashes of its `a=10:5,9:2`. Each entry is hashed at most once.
pub(super) fn fingerprints(entries: &[Entry], spans: &[Range<usize>]) -> Vec<Hash> {
    let start = spans.iter().map(|span| span.start).min().unwrap_or(0);
    let end = spans.iter().map(|span| span.end).max().unwrap_or(0);
    let xor = |a: Hash, b: Hash| array::from_fn(|index| a[index] ^ b[index]);
    let mut running = vec![Hash::default()];
    for (index, entry) in entries[start..end].iter().enumerate() {
        running.push(xor(running[index], Sha256::digest(line(entry, '=', ':')).into()));
    }
    spans.iter().map(|span| xor(running[span.start - start], running[span.end - start])).collect()
}

pub(super) fn as_text(version: &Counters) -> Vec<(String, i32)> {
    let mut counters: Vec<_> = version.iter().map(|&(peer, it)| (peer.to_string(), it)).collect();
    counters.sort_unstable();
    counters
}

fn line(entry: &Entry, after_subject: char, after_peer: char) -> String {
    let pair = |(peer, counter)| format!("{peer}{after_peer}{counter}");
    let pairs: Vec<_> = as_text(&entry.version).into_iter().map(pair).collect();
    format!("{}{after_subject}{}", entry.subject, pairs.join(","))
}
