//! The HTTP client for backends, issuers and decision points. It can dial one pod of a Service while naming the
//! Service, follows no redirects, uses no proxy, and never sends a request again that may have run.

mod fetch;
mod pool;
mod public;

use std::{
    hash::{Hash, Hasher},
    io,
    net::SocketAddr,
    sync::{Arc, LazyLock},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header, uri};
use http_body_util::Full;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use mcpgate_policy::config;
use quick_cache::sync::Cache;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};

pub use fetch::Fetch;
use pool::Connection;
pub use pool::{Lease, sweep};
pub use public::PublicClient;

use super::{body::Body, tls};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_REFUSALS: usize = 2;

static TLS_CONFIGS: LazyLock<Cache<TlsSettings, Arc<ClientConfig>>> = LazyLock::new(|| Cache::new(1024));

/// All that a TLS connection depends on besides its server. Connections, and the sessions that TLS can resume, are
/// shared only between equal settings, so that no route is ever taken for the holder of another's certificate.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct TlsSettings {
    verification: config::Tls,
    certificate: Option<Arc<config::ClientCertificate>>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Nothing was sent.
    #[error("cannot connect: {0}")]
    Connect(io::Error),
    #[error("the connection failed: {0}")]
    Broken(hyper::Error),
}

/// A server, and the address at which to dial it. Equal destinations share connections.
#[derive(Debug, PartialEq, Eq)]
pub struct Destination {
    authority: uri::Authority,
    host_header: HeaderValue,
    tls: Option<TlsSettings>,
    /// The pod to dial. Without it, the host is looked up.
    pub address: Option<SocketAddr>,
}

impl Hash for Destination {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.host_header.as_bytes(), self.address).hash(state);
    }
}

impl Destination {
    /// The destination of a URL, and its path and query. Errors do not quote the URL, which may hold a secret.
    pub fn parse(url: &str, tls: &config::Tls) -> Result<(Arc<Self>, uri::PathAndQuery), &'static str> {
        let parts = url.parse::<Uri>().map_err(|_| "the URL is not valid")?.into_parts();
        let tls = match parts.scheme.as_ref().map(uri::Scheme::as_str) {
            Some("https") => Some(TlsSettings { verification: tls.clone(), certificate: None }),
            Some("http") => None,
            _ => return Err("the URL is neither http nor https"),
        };
        let authority = parts.authority.filter(|authority| !authority.as_str().contains('@'));
        let authority = authority.ok_or("the URL must have a host, and no user name")?;
        let host_header = authority.as_str().parse().map_err(|_| "the URL's host is not valid")?;
        let path = parts.path_and_query.map(|path| path.to_string()).unwrap_or_else(|| "/".into());
        let path = path.parse().map_err(|_| "the URL's path is not valid")?;
        Ok((Arc::new(Self { authority, host_header, tls, address: None }), path))
    }

    /// The same server under another `Host`. Its certificate is still checked against the URL's host.
    pub fn with_host(&self, host: &str) -> Result<Arc<Self>, &'static str> {
        let host_header = host.parse().map_err(|_| "the Host header is not valid")?;
        Ok(Arc::new(Self {
            authority: self.authority.clone(),
            host_header,
            tls: self.tls.clone(),
            address: self.address,
        }))
    }

    /// The same server, to which the gateway shows a client certificate.
    pub fn with_certificate(&self, certificate: &config::ClientCertificate) -> Result<Arc<Self>, &'static str> {
        let verification = self.tls.as_ref().ok_or("a client certificate needs an https URL")?.verification.clone();
        let tls = Some(TlsSettings { verification, certificate: Some(Arc::new(certificate.clone())) });
        let (authority, host_header) = (self.authority.clone(), self.host_header.clone());
        Ok(Arc::new(Self { authority, host_header, tls, address: self.address }))
    }

    pub fn at(&self, address: SocketAddr) -> Arc<Self> {
        let (authority, host_header) = (self.authority.clone(), self.host_header.clone());
        Arc::new(Self { authority, host_header, tls: self.tls.clone(), address: Some(address) })
    }

    pub async fn send(
        self: &Arc<Self>,
        method: Method,
        path: uri::PathAndQuery,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Body>, Error> {
        let mut request = Request::new(Full::new(body));
        *request.method_mut() = method;
        *request.headers_mut() = headers;
        let mut refusals = 0;
        loop {
            let mut spare = None;
            let (connection, reused) = match pool::take(self) {
                Some(connection) => (connection, true),
                None => (Box::pin(self.connect()).await.map_err(Error::Connect)?, false),
            };
            let lease = |connection| Lease { destination: self.clone(), connection };
            let sent = match connection {
                Connection::Http1(mut sender) => {
                    // A server may answer before it has read the request; such a connection is not free yet.
                    if reused && !sender.is_ready() {
                        tokio::task::yield_now().await;
                        if !sender.is_ready() {
                            continue;
                        }
                    }
                    *request.uri_mut() = path.clone().into();
                    request.headers_mut().insert(header::HOST, self.host_header.clone());
                    let sent = sender.try_send_request(request).await;
                    sent.map(|response| (response, lease(Connection::Http1(sender))))
                }
                Connection::Http2(shared) => {
                    if !reused {
                        pool::put(self.clone(), Connection::Http2(shared.clone()));
                    }
                    let uri = Uri::builder().scheme("https").authority(self.host_header.as_bytes());
                    *request.uri_mut() = uri.path_and_query(path.clone()).build().unwrap_or_default();
                    request.headers_mut().remove(header::HOST);
                    spare = (refusals < MAX_REFUSALS).then(|| request.clone());
                    let sent = http2::SendRequest::clone(&shared).try_send_request(request).await;
                    sent.map(|response| (response, lease(Connection::Http2(shared))))
                }
            };
            match sent {
                Ok((response, lease)) => return Ok(response.map(|incoming| leased(incoming, lease))),
                Err(mut error) => match (error.take_message(), spare) {
                    (Some(unsent), _) if reused => request = unsent,
                    (None, Some(spare)) if was_not_taken(error.error()) => (request, refusals) = (spare, refusals + 1),
                    _ => return Err(Error::Broken(error.into_error())),
                },
            }
        }
    }

    async fn connect(&self) -> io::Result<Connection> {
        tokio::time::timeout(CONNECT_TIMEOUT, self.dial()).await?
    }

    async fn dial(&self) -> io::Result<Connection> {
        let host = self.authority.host().trim_start_matches('[').trim_end_matches(']');
        let port = self.authority.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = match self.address {
            Some(address) => TcpStream::connect(address).await?,
            None => TcpStream::connect((host, port)).await?,
        };
        crate::net::socket::tune(&stream);
        let Some(settings) = &self.tls else { return http1_handshake(stream).await };
        let config = TLS_CONFIGS.get_or_insert_with(settings, || {
            let config = tls::client_config_with(&settings.verification, settings.certificate.as_deref());
            let mut config = config.map_err(io::Error::other)?;
            config.alpn_protocols = tls::http_protocols();
            io::Result::Ok(Arc::new(config))
        })?;
        let name = ServerName::try_from(host.to_owned()).map_err(io::Error::other)?;
        let stream = tokio_rustls::TlsConnector::from(config).connect(name, stream).await?;
        if stream.get_ref().1.alpn_protocol() != Some(b"h2") {
            return http1_handshake(stream).await;
        }
        let mut builder = http2::Builder::new(TokioExecutor::new());
        // The connection's window is shared: clients that stop reading must not use it up for the others.
        builder.initial_stream_window_size(256 << 10).initial_connection_window_size(1 << 30);
        builder.timer(TokioTimer::new()).keep_alive_interval(Duration::from_secs(30));
        let (sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(Connection::Http2(Arc::new(sender)))
    }
}

/// Whether an HTTP/2 server has said that it did nothing with the request (RFC 9113, 8.7).
fn was_not_taken(error: &hyper::Error) -> bool {
    let cause = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<h2::Error>());
    cause.filter(|cause| cause.is_remote()).is_some_and(|cause| {
        cause.reason() == Some(if cause.is_go_away() { h2::Reason::NO_ERROR } else { h2::Reason::REFUSED_STREAM })
    })
}

async fn http1_handshake(stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static) -> io::Result<Connection> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.map_err(io::Error::other)?;
    tokio::spawn(connection);
    Ok(Connection::Http1(sender))
}

fn leased(incoming: hyper::body::Incoming, lease: Lease) -> Body {
    if http_body::Body::is_end_stream(&incoming) {
        lease.release();
        return Body::default();
    }
    Body::Incoming(incoming, Some(lease))
}
