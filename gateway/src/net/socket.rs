//! The options of TCP sockets, on both sides of the gateway.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};
use tokio::net::TcpStream;

pub fn bind(address: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(4096)?;
    Ok(socket.into())
}

/// Turns off Nagle's algorithm, so that events are sent at once, and turns on keep-alive probes, which notice a lost
/// peer.
pub fn tune(stream: &TcpStream) {
    let probes = TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
    stream.set_nodelay(true).and_then(|()| SockRef::from(stream).set_tcp_keepalive(&probes)).ok();
}
