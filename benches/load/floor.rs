//! The floor: passes each message to the other sockets on its path, unread and unstored.

use std::{collections::HashMap, net::Ipv4Addr, sync::Arc};

use futures_util::{SinkExt, StreamExt};
use parking_lot::Mutex;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::mpsc::{self, UnboundedSender},
};
use tokio_tungstenite::tungstenite::{Message, handshake::server::Request};

use crate::{Result, link};

type Room = Arc<Mutex<Vec<UnboundedSender<Message>>>>;

pub(crate) async fn serve() -> Result {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    println!("listening on {}", listener.local_addr()?);
    let rooms = Arc::default();
    loop {
        tokio::spawn(forward(listener.accept().await?.0, Arc::clone(&rooms)));
    }
}

async fn forward(stream: TcpStream, rooms: Arc<Mutex<HashMap<String, Room>>>) -> Result {
    stream.set_nodelay(true)?;
    let (own, mut queue) = mpsc::unbounded_channel();
    let mut room = Room::default();
    // Before the answer, so that a client misses nothing once it is connected.
    let join = |request: &Request, response| {
        room = Arc::clone(rooms.lock().entry(request.uri().path().into()).or_default());
        room.lock().push(own.clone());
        Ok(response)
    };
    let accepted = tokio_tungstenite::accept_hdr_async_with_config(stream, join, link::config());
    let mut socket = Box::pin(accepted).await?;
    loop {
        tokio::select! {
            message = socket.next() => {
                let Some(message @ Message::Binary(_)) = message.transpose()? else { return Ok(()) };
                room.lock().retain(|it| it.same_channel(&own) || it.send(message.clone()).is_ok());
            }
            Some(message) = queue.recv() => {
                socket.feed(message).await?;
                while let Ok(message) = queue.try_recv() {
                    socket.feed(message).await?;
                }
                socket.flush().await?;
            }
        }
    }
}
