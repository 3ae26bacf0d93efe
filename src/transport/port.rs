//! One port number, on TCP and on UDP.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
};

use tokio::net::TcpListener;

use super::tcp;

/// How many free TCP ports are tried for port 0. Each one's number may be taken on UDP.
const ATTEMPTS: usize = 32;

pub(crate) fn bind(address: SocketAddr) -> io::Result<(TcpListener, UdpSocket)> {
    // They stay bound meanwhile, so that the system offers a different one each time.
    let mut passed_over = Vec::new();
    loop {
        let tcp = tcp::bind(address)?;
        match UdpSocket::bind(tcp.local_addr()?) {
            Ok(udp) => return Ok((tcp, udp)),
            Err(_) if address.port() == 0 && passed_over.len() < ATTEMPTS => passed_over.push(tcp),
            Err(error) => return Err(io::Error::new(error.kind(), format!("UDP: {error}"))),
        }
    }
}
