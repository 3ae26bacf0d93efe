//! The vocabulary that syncmux front-ends and rooms share.
//!
//! A [`FrontEnd`] opens one [`Session`] for each connection. The session turns [`Frame`]s into
//! [`Command`]s and [`Event`]s into frames; it does no I/O and never reads a clock.
//!
//! A session takes a [`Seat`] in each room that it joins. From there it can use the room's three
//! lanes: the *document* (reliable, durable), *presence* (latest wins, droppable) and *events*
//! (reliable, ordered, not stored).
//!
//! Without a seat it can make a [`Request`] about *resources*: rooms with an owner, rights and a
//! parent.
//!
//! A [`Client`] is the other way round: it takes joins and actions, and a remote server answers them.
//!
//! Types are serialised between the nodes of a cluster. That form may change with any release.

mod call;
mod client;
mod command;
mod event;
mod frame;
mod front_end;
mod lanes;
mod names;
mod refusal;
mod resources;
mod shared;
pub mod wire;

pub use call::{Call, HttpRequest, HttpResponse, Respond};
pub use client::{Client, ClientContext, ClientSide, Dial};
pub use command::{Action, Command, Join};
pub use event::{Departure, Event, Joined, Notice, Permission, Synced};
pub use frame::{Close, Frame};
pub use front_end::{Context, FrontEnd, Limits, Mount, Opening, Session};
pub use lanes::{Broadcast, Channel, DocumentKind, EventKind, Presence, PresenceKind};
pub use names::{ReceiptId, RoomName, Seat, Trail};
pub use refusal::{Cause, Refusal};
pub use resources::{
    Agent, BlobId, Change, Counters, Description, Fields, Listing, Request, RequestId, Response,
    Schema, Submission, Term, Transition,
};
pub use shared::Shared;
