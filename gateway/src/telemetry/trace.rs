//! OpenTelemetry: one span for each request, which continues the caller's trace, exported over OTLP/HTTP.

use std::{collections::HashMap, time::SystemTime};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use mcpgate_policy::config::Tls;
use opentelemetry::{
    Context, KeyValue,
    propagation::TextMapPropagator,
    trace::{SpanBuilder, SpanKind, Status, TraceContextExt, TracerProvider},
};
use opentelemetry_http::{HeaderExtractor, HeaderInjector, HttpClient, HttpError};
use opentelemetry_otlp::{SpanExporter, WithExportConfig, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    propagation::TraceContextPropagator,
    trace::{Sampler, SdkTracer, SdkTracerProvider},
};
use tokio::runtime::Handle;

use crate::{
    base::clip,
    mcp::Message,
    net::client::{Destination, Fetch},
};

pub struct Tracer {
    provider: SdkTracerProvider,
    tracer: SdkTracer,
    propagator: TraceContextPropagator,
}

impl Tracer {
    /// Spans are sent from `runtime`.
    pub fn new(endpoint: &str, ratio: f64, runtime: Handle) -> Result<Self, String> {
        Destination::parse(endpoint, &Tls::default()).map_err(|error| format!("--otlp-endpoint: {error}"))?;
        if !(0.0..=1.0).contains(&ratio) {
            return Err("--trace-ratio must be from 0 to 1".into());
        }
        let url = format!("{}/v1/traces", endpoint.trim_end_matches('/').trim_end_matches("/v1/traces"));
        let exporter = SpanExporter::builder().with_http().with_http_client(Collector(runtime)).with_endpoint(url);
        let mut resource = Resource::builder();
        if std::env::var_os("OTEL_SERVICE_NAME").is_none() {
            resource = resource.with_service_name("mcpgate");
        }
        let provider = SdkTracerProvider::builder()
            .with_batch_exporter(exporter.build().map_err(|error| format!("--otlp-endpoint: {error}"))?)
            .with_sampler(Sampler::ParentBased(Box::new(Sampler::TraceIdRatioBased(ratio))))
            .with_resource(resource.build())
            .build();
        Ok(Self { tracer: provider.tracer("mcpgate"), provider, propagator: TraceContextPropagator::new() })
    }

    /// The parent comes from the `traceparent` header, or else from the message's `_meta`.
    pub fn start(&self, started: SystemTime, headers: &HeaderMap, message: Option<&Message<'_>>) -> Span {
        let mut parent = self.propagator.extract_with_context(&Context::new(), &HeaderExtractor(headers));
        if let (false, Some(message)) = (parent.has_active_span(), message) {
            let field = |key: &str| Some((key.to_owned(), message.meta.string(key).ok()??.value.into_owned()));
            let fields: HashMap<_, _> = ["traceparent", "tracestate"].into_iter().filter_map(field).collect();
            parent = self.propagator.extract_with_context(&parent, &fields);
        }
        let name = message.map_or("request", |message| message.method.label());
        let mut attributes = Vec::new();
        if let Some(message) = message {
            attributes.push(KeyValue::new("mcp.method.name", name));
            let item = message.items.first().map(|item| clip(&item.name.value).to_owned());
            attributes.extend(item.map(|item| KeyValue::new("mcpgate.name", item)));
        }
        let span = SpanBuilder::from_name(name).with_kind(SpanKind::Server).with_start_time(started);
        Span(parent.with_span(span.with_attributes(attributes).start_with_context(&self.tracer, &parent)))
    }

    /// Makes the span the parent of a request that the gateway sends.
    pub fn propagate(&self, span: &Span, headers: &mut HeaderMap) {
        self.propagator.inject_context(&span.0, &mut HeaderInjector(headers));
    }

    /// Blocks until the last spans are sent.
    pub fn close(&self) {
        if let Err(error) = self.provider.shutdown() {
            tracing::warn!(%error, "the last spans may not have been sent");
        }
    }
}

pub struct Span(Context);

impl Span {
    pub fn trace_id(&self) -> String {
        self.0.span().span_context().trace_id().to_string()
    }

    pub fn decided(&self, decision: &'static str, why: &'static str) {
        self.0
            .span()
            .set_attributes([KeyValue::new("mcpgate.decision", decision), KeyValue::new("mcpgate.reason", why)]);
    }

    pub fn end(&self, route: &str, status: StatusCode) {
        let span = self.0.span();
        span.set_attribute(KeyValue::new("mcpgate.route", route.to_owned()));
        span.set_attribute(KeyValue::new("http.response.status_code", i64::from(status.as_u16())));
        if status.is_server_error() {
            span.set_status(Status::error(status.to_string()));
        }
        span.end();
    }
}

/// The exporter's HTTP client. It sends on the gateway's runtime, because the exporter's thread has none.
#[derive(Debug)]
struct Collector(Handle);

#[async_trait::async_trait]
impl HttpClient for Collector {
    async fn send_bytes(&self, request: Request<Bytes>) -> Result<Response<Bytes>, HttpError> {
        let sent = self.0.spawn(async move {
            let (head, body) = request.into_parts();
            let (url, tls) = (head.uri.to_string(), Tls::default());
            Fetch { method: head.method, headers: head.headers, body, ..Fetch::get(&url, &tls) }.send().await
        });
        Ok(sent.await?.inspect_err(|error| tracing::warn!(error, "cannot send spans to the collector"))?)
    }
}
