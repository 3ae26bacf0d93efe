//! The workloads, each with its targets.

mod bridged;
mod edits;
mod growth;
mod idle;
mod isolation;
mod long;
mod presence;
mod silt;

use clap::ValueEnum;

use crate::{Result, bench::Bench};

#[derive(Clone, Copy, ValueEnum)]
pub(crate) enum Workload {
    /// One writer, 50 readers, edits back to back
    Burst,
    /// 100 rooms of 4, with one writer each at 10 edits a second
    Typing,
    /// Typing and a burst over Automerge's sync protocol
    Automerge,
    /// Memory for 2,000 connections
    Idle,
    /// An edit at the start and at the end of a trace, and a cold join
    Long,
    /// Three CRDTs in one room
    Bridged,
    /// The largest room in which presence stays fresh
    Presence,
    /// A room beside a 50 MB document, and beside a stalled reader
    Isolation,
    /// Ten times the rooms, edits and connections
    Growth,
    /// Memory while 100,000 rooms are opened and left
    Churn,
}

impl Workload {
    pub(crate) async fn run(self, bench: &Bench<'_>) -> Result {
        match self {
            Self::Burst => edits::burst(bench).await,
            Self::Typing => edits::typing(bench).await,
            Self::Automerge => edits::automerge(bench).await,
            Self::Idle => idle::run(bench).await,
            Self::Long => long::run(bench).await?,
            Self::Bridged => bridged::run(bench).await,
            Self::Presence => presence::run(bench).await,
            Self::Isolation => isolation::run(bench).await,
            Self::Growth => growth::tenfold(bench).await,
            Self::Churn => growth::churn(bench).await,
        }
        Ok(())
    }
}
