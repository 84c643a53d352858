//! The admin port: `/healthz`, `/readyz` and `/metrics`.

use std::{
    convert::Infallible,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use http::{HeaderValue, Request, Response, StatusCode, header};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpListener, sync::Semaphore};

use crate::{
    context::GatewayState,
    net::{body::Body, response::empty_response},
};

const MAX_CONNECTIONS: usize = 256;

pub async fn serve(gateway: Arc<GatewayState>, listener: TcpListener) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let (stream, _) = super::listen::next_connection(&listener).await;
        let gateway = gateway.clone();
        tokio::spawn(async move {
            let service = service_fn(|request: Request<Incoming>| {
                std::future::ready(Ok::<_, Infallible>(answer(&gateway, request.uri().path())))
            });
            let mut builder = http1::Builder::new();
            builder.timer(TokioTimer::new()).header_read_timeout(Duration::from_secs(5)).keep_alive(false);
            tokio::time::timeout(Duration::from_secs(30), builder.serve_connection(TokioIo::new(stream), service))
                .await
                .ok();
            drop(slot);
        });
    }
}

fn answer(gateway: &GatewayState, path: &str) -> Response<Body> {
    const TEXT: &str = "text/plain; charset=utf-8";
    let (status, media_type, text) = match path {
        "/readyz" if gateway.stopping.load(Ordering::Relaxed) => {
            (StatusCode::SERVICE_UNAVAILABLE, TEXT, "stopping\n".into())
        }
        "/readyz" if gateway.table.load().is_none() => {
            (StatusCode::SERVICE_UNAVAILABLE, TEXT, "no configuration yet\n".into())
        }
        "/healthz" | "/readyz" => (StatusCode::OK, TEXT, "ok\n".into()),
        "/metrics" => {
            gateway.metrics.config_stale_seconds.set(gateway.staleness.age().as_secs_f64().ceil() as i64);
            (StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", gateway.metrics.render())
        }
        _ => (StatusCode::NOT_FOUND, TEXT, "try /healthz, /readyz or /metrics\n".into()),
    };
    let mut response = empty_response(status).map(|_| Body::whole(text));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
