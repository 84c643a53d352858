//! Health, readiness and metrics.

use std::sync::Arc;

use http::StatusCode;
use tokio::net::TcpStream;

use crate::{
    context::Context,
    listen::{self, Answer},
};

pub async fn serve(context: Arc<Context>, socket: TcpStream) {
    listen::http(socket, |request| std::future::ready(answer(&context, request.uri().path()))).await;
}

fn answer(context: &Context, path: &str) -> Answer {
    match path {
        // A replica that does not lead is ready too: it serves the webhook.
        "/readyz" if context.tls.borrow().is_none() => {
            listen::text(StatusCode::SERVICE_UNAVAILABLE, "no certificate yet\n")
        }
        "/healthz" | "/readyz" => listen::text(StatusCode::OK, "ok\n"),
        "/metrics" => match context.metrics.encode() {
            Ok(text) => {
                listen::answer(StatusCode::OK, "application/openmetrics-text; version=1.0.0; charset=utf-8", text)
            }
            Err(_) => listen::text(StatusCode::INTERNAL_SERVER_ERROR, "cannot encode the metrics\n"),
        },
        _ => listen::text(StatusCode::NOT_FOUND, "this port serves /healthz, /readyz and /metrics\n"),
    }
}
