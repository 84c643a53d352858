//! Fetching a URL that a stranger has named, which must not lead into the gateway's own network.

use std::net::SocketAddr;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderValue, Uri, header};
use http_body_util::Full;
use hyper::client::conn::http2;
use mcpgate_login::{HttpClient, Request, Response, is_public};
use mcpgate_policy::config::Tls;

use super::{Connection, Destination, Fetch};
use crate::net::body::Body;

const MAX_BYTES: usize = 16 << 10;

/// Dials only public addresses, over https. It keeps no connection, since strangers choose the hosts.
pub struct PublicClient;

#[async_trait]
impl HttpClient for PublicClient {
    async fn send(&self, request: Request) -> Result<Response, String> {
        let late = |_| format!("no answer within {:?}", Fetch::TIMEOUT);
        tokio::time::timeout(Fetch::TIMEOUT, send(request)).await.map_err(late)?
    }
}

async fn send(request: Request) -> Result<Response, String> {
    let (destination, path) = Destination::parse(&request.uri().to_string(), &Tls::default())?;
    if destination.tls.is_none() {
        return Err("the URL is not https".into());
    }
    let mut request = request.map(|body| Full::new(Bytes::from(body)));
    let user_agent = HeaderValue::from_static(concat!("mcpgate/", env!("CARGO_PKG_VERSION")));
    request.headers_mut().insert(header::USER_AGENT, user_agent);
    // The connection must stay open until the body has been read.
    let mut connection = connect(&destination).await?;
    let response = match &mut connection {
        Connection::Http1(sender) => {
            *request.uri_mut() = Uri::from(path);
            request.headers_mut().insert(header::HOST, destination.host_header.clone());
            sender.send_request(request).await
        }
        Connection::Http2(sender) => http2::SendRequest::clone(sender).send_request(request).await,
    };
    let (head, incoming) = response.map_err(|error| format!("the connection failed: {error}"))?.into_parts();
    let body = Body::Incoming(incoming, None).read(MAX_BYTES).await;
    match body.map_err(|error| format!("the answer broke off: {error}"))? {
        body if body.whole => Ok(Response::from_parts(head, body.bytes.into())),
        _ => Err(format!("the answer is larger than the limit of {MAX_BYTES} bytes")),
    }
}

/// Looks the host up once and dials what it checked, so that a second answer from DNS cannot lead elsewhere.
async fn connect(destination: &Destination) -> Result<Connection, String> {
    let host = destination.authority.host().trim_start_matches('[').trim_end_matches(']');
    let found = tokio::net::lookup_host((host, destination.authority.port_u16().unwrap_or(443))).await;
    let addresses: Vec<SocketAddr> = found.map_err(|error| format!("cannot look its host up: {error}"))?.collect();
    if !addresses.iter().all(|address| is_public(address.ip())) {
        return Err("its host has an address that is not public".into());
    }
    let mut failure = "its host has no address".to_owned();
    for address in addresses {
        match destination.at(address).connect().await {
            Ok(connection) => return Ok(connection),
            Err(error) => failure = format!("cannot connect: {error}"),
        }
    }
    Err(failure)
}
