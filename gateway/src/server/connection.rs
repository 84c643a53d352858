//! Serving one client connection.

use std::{
    convert::Infallible,
    net::IpAddr,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use http::{HeaderValue, Request, Version, header};

use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use super::watchdog::{Activity, Busy, PIECE_BYTES, Verdict, Watchdog, Watched};
use crate::{base::Limits, context::GatewayState, net::body::Body, relay::pipeline};

const MAX_HTTP2_STREAMS: u32 = 256;

pub fn builder(limits: &Limits) -> auto::Builder<TokioExecutor> {
    // Well above the limit, so that a head that is over it can be read, and refused with a message.
    let head = (4 * limits.max_header_bytes).max(256 << 10);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(head).header_read_timeout(None);
    builder
        .http2()
        .max_header_list_size(head as u32)
        .max_concurrent_streams(MAX_HTTP2_STREAMS)
        .max_send_buf_size(PIECE_BYTES);
    builder
}

pub async fn serve(
    gateway: &Arc<GatewayState>,
    builder: &auto::Builder<TokioExecutor>,
    draining: &CancellationToken,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    source: IpAddr,
) {
    let activity = Activity::new();
    let service = service_fn(|request: Request<Incoming>| {
        let (gateway, http1) = (gateway.clone(), request.version() < Version::HTTP_2);
        let busy = Busy::new(&activity, http1);
        // Boxed, so that an idle connection does not keep room for a request.
        Box::pin(async move {
            let request = request.map(|incoming| Body::Incoming(incoming, None));
            let mut response = pipeline::handle(gateway.clone(), request, source).await;
            *response.version_mut() = Version::default();
            // Clients move to another replica between requests, instead of racing the close.
            if http1 && gateway.stopping.load(Relaxed) {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| busy.answering(body)))
        })
    });
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(Watched { stream, activity: activity.clone() }), service));
    let mut watchdog = Watchdog::new(&gateway.options.limits);
    let mut tick = pin!(tokio::time::sleep(watchdog.period));
    let mut drain = pin!(draining.cancelled());
    let mut closing = false;
    loop {
        let verdict = tokio::select! {
            biased;
            _ = &mut connection => return,
            () = &mut drain, if !closing => Verdict::CloseGracefully,
            () = &mut tick => {
                tick.as_mut().reset(tokio::time::Instant::now() + watchdog.period);
                watchdog.check(&activity)
            }
        };
        match verdict {
            Verdict::Keep => {}
            Verdict::Cut => return,
            Verdict::CloseGracefully if closing => return,
            Verdict::CloseGracefully => {
                closing = true;
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}
