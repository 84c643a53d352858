//! The flags that `serve` and `gateway` share.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use clap::{Args, FromArgMatches, builder::RangedU64ValueParser};

use super::{Network, json};

const MIB: usize = 1 << 20;

/// How a gateway runs. [`Default`] gives the flags' defaults.
#[derive(Args, Clone, Debug)]
#[group(skip)]
#[non_exhaustive]
pub struct Options {
    /// Where MCP clients connect [default: 127.0.0.1:8080 for serve, 0.0.0.0:8080 for gateway]
    #[arg(long, value_name = "ADDR")]
    pub listen: Option<SocketAddr>,
    /// Where /healthz, /readyz and /metrics are served
    #[arg(long, value_name = "ADDR")]
    pub admin_listen: Option<SocketAddr>,
    /// The URL at which clients reach the gateway [default: the listen address]
    #[arg(long, value_name = "URL")]
    pub public_url: Option<String>,
    /// Threads that serve requests [default: one for each CPU]
    #[arg(long, value_name = "N", value_parser = between(1, 1024))]
    pub workers: Option<usize>,
    /// Where audit records go: a file, - for standard output, or off
    #[arg(long, value_name = "PATH|-|off", default_value = "-")]
    pub audit_log: String,
    /// Put the arguments of calls into audit records
    #[arg(long)]
    pub audit_arguments: bool,
    /// Write a second audit record for each allowed call, with its outcome and duration
    #[arg(long)]
    pub audit_outcomes: bool,
    /// Refuse a request whose audit record cannot be written; each waits for the write
    #[arg(long)]
    pub audit_required: bool,
    /// Proxies whose X-Forwarded-For gives the caller's address
    #[arg(long, value_name = "CIDR,…", value_delimiter = ',')]
    pub trusted_proxies: Vec<Network>,
    /// Serve TLS with this PEM certificate chain; it is read again when it changes
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,
    /// The PEM private key of --tls-cert
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,
    /// Let routes with allowUnauthenticated serve
    #[arg(long)]
    pub allow_unauthenticated: bool,
    /// Send traces to this OTLP/HTTP collector, such as http://collector:4318
    #[arg(long, value_name = "URL")]
    pub otlp_endpoint: Option<String>,
    /// The share of requests to trace among those that bring no trace of their own
    #[arg(long, value_name = "0..1", default_value_t = 1.0)]
    pub trace_ratio: f64,
    /// After a stop signal, how long to keep serving while /readyz fails
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub drain_delay_seconds: u64,
    /// After that, how long calls under way may take to finish
    #[arg(long, value_name = "N", default_value_t = 25)]
    pub drain_timeout_seconds: u64,
    #[command(flatten)]
    pub limits: Limits,
    #[command(flatten)]
    pub store: super::StoreOptions,
}

/// Sizes, counts and timeouts.
#[derive(Args, Clone, Copy, Debug)]
#[group(skip)]
#[command(next_help_heading = "Limits")]
#[non_exhaustive]
pub struct Limits {
    /// The largest request body
    #[arg(long, value_name = "N", default_value_t = 16 * MIB, value_parser = between(1, 1 << 32))]
    pub max_request_bytes: usize,
    /// The largest page of a list from a backend
    #[arg(long, value_name = "N", default_value_t = 32 * MIB, value_parser = between(1, 1 << 32))]
    pub max_list_bytes: usize,
    /// What all requests together may hold in memory; past it, large ones wait or get 503
    #[arg(long, value_name = "N", default_value_t = 256 * MIB, value_parser = between(1 << 20, 1 << 40))]
    pub max_buffered_bytes: usize,
    /// What the caches of tokens and of backends' lists may hold together
    #[arg(long, value_name = "N", default_value_t = 352 * MIB, value_parser = between(1 << 20, 1 << 40))]
    pub max_cache_bytes: usize,
    /// The most that a request's URL and headers may add up to
    #[arg(long, value_name = "N", default_value_t = 64 * 1024, value_parser = between(1024, 1 << 24))]
    pub max_header_bytes: usize,
    /// The deepest nesting of JSON
    #[arg(long, value_name = "N", default_value_t = 128, value_parser = between(4, json::MAX_DEPTH as u64))]
    pub max_json_depth: usize,
    /// Open client connections; further ones wait
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = between(1, 1 << 24))]
    pub max_connections: usize,
    /// For a client to finish the TLS handshake, and to send a request's headers
    #[arg(long = "header-timeout-seconds", value_name = "N", default_value = "10", value_parser = seconds)]
    pub header_timeout: Duration,
    /// For a client to send a request's body
    #[arg(long = "body-timeout-seconds", value_name = "N", default_value = "30", value_parser = seconds)]
    pub body_timeout: Duration,
    /// For a client that has stopped reading to go on
    #[arg(long = "write-timeout-seconds", value_name = "N", default_value = "60", value_parser = seconds)]
    pub write_timeout: Duration,
    /// Before a client connection with no request is closed
    #[arg(long = "idle-timeout-seconds", value_name = "N", default_value = "620", value_parser = seconds)]
    pub idle_timeout: Duration,
    /// For a backend to answer anything but a call, a read or a stream, which are never cut
    #[arg(long = "backend-timeout-seconds", value_name = "N", default_value = "30", value_parser = seconds)]
    pub backend_timeout: Duration,
    /// On a route with several backends, before a silent one is left out
    #[arg(long = "fanout-timeout-seconds", value_name = "N", default_value = "6", value_parser = seconds)]
    pub fanout_timeout: Duration,
}

/// How `--max-cache-bytes` is divided, in bytes.
pub struct CacheSizes {
    pub tokens: u64,
    pub catalogues: u64,
    pub exchanged_tokens: u64,
    pub known_names: u64,
}

impl CacheSizes {
    pub fn within(limits: &Limits) -> Self {
        let part = limits.max_cache_bytes as u64 / 11;
        Self { tokens: 4 * part, catalogues: 4 * part, exchanged_tokens: 2 * part, known_names: part }
    }
}

impl Default for Options {
    #[expect(clippy::expect_used, reason = "no flag is required, and every test relies on it")]
    fn default() -> Self {
        let matches = Self::augment_args(clap::Command::new("gateway")).get_matches_from(["gateway"]);
        Self::from_arg_matches(&matches).expect("the flags' defaults are valid")
    }
}

fn between(least: u64, most: u64) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(least..=most)
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=1e7).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number of seconds from 0.001 to 10000000")
}
