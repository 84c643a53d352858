//! What the operator's three servers share: bounded accepting, TLS and plain HTTP answers.

use std::{collections::HashMap, convert::Infallible, io, net::IpAddr, time::Duration};

use bytes::Bytes;
use http::{HeaderValue, Request, Response, StatusCode, header::CONTENT_TYPE};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::context::Context;

const MAX_CONNECTIONS: usize = 4096;
/// Keeps one pod from using up all connections.
const MAX_CONNECTIONS_PER_ADDRESS: usize = 256;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(5);
/// Longer than the API server keeps an idle connection, so that it never writes to one that is being closed.
const IDLE_LIMIT: Duration = Duration::from_secs(120);

pub type Answer = Response<Full<Bytes>>;

/// Serves each connection in a task of its own. Dropping the future ends them all.
pub async fn accept<F>(listener: TcpListener, serve: impl Fn(TcpStream) -> F) -> Infallible
where
    F: Future<Output = ()> + Send + 'static,
{
    let mut connections = JoinSet::new();
    let mut peers = HashMap::<_, IpAddr>::new();
    loop {
        tokio::select! {
            biased;
            Some(ended) = connections.join_next_with_id() => {
                peers.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
            }
            accepted = listener.accept(), if connections.len() < MAX_CONNECTIONS => match accepted {
                Ok((socket, peer)) => {
                    let open = peers.values().filter(|address| **address == peer.ip()).count();
                    if open < MAX_CONNECTIONS_PER_ADDRESS && socket.set_nodelay(true).is_ok() {
                        peers.insert(connections.spawn(serve(socket)).id(), peer.ip());
                    }
                }
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(200)).await;
                }
            },
        }
    }
}

pub async fn handshake(context: &Context, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
    let config = context.tls.borrow().clone().ok_or_else(|| io::Error::other("there is no certificate yet"))?;
    timeout(HANDSHAKE_LIMIT, TlsAcceptor::from(config).accept(socket)).await?
}

pub async fn http<F: Future<Output = Answer>>(
    connection: impl AsyncRead + AsyncWrite + Unpin,
    answer: impl Fn(Request<Incoming>) -> F,
) {
    let service = service_fn(|request| {
        let answer = answer(request);
        async { Ok::<_, Infallible>(answer.await) }
    });
    let mut server = http1::Builder::new();
    server.timer(TokioTimer::new()).header_read_timeout(IDLE_LIMIT).max_buf_size(64 << 10);
    if let Err(error) = server.serve_connection(TokioIo::new(connection), service).await {
        tracing::debug!(%error, "a connection failed");
    }
}

pub fn answer(status: StatusCode, media_type: &'static str, body: impl Into<Bytes>) -> Answer {
    let mut answer = Response::new(Full::new(body.into()));
    *answer.status_mut() = status;
    answer.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    answer
}

pub fn text(status: StatusCode, body: impl Into<Bytes>) -> Answer {
    answer(status, "text/plain; charset=utf-8", body)
}
