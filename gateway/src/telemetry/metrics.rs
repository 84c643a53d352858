//! Prometheus metrics. Label values come from the configuration or from fixed sets, never from a caller.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use http::StatusCode;
use prometheus_client::{
    metrics::{counter::Counter, family::Family, gauge::Gauge, histogram::Histogram},
    registry::Registry,
};

type Labels = Vec<(&'static str, String)>;
type Counters = Family<Labels, Counter>;

/// More than a route can have of one family: 16 methods with 2 decisions, or the status codes below.
const SERIES_PER_ROUTE: usize = 40;
const STATUS_CODES: [&str; 15] =
    ["200", "202", "400", "401", "403", "404", "405", "408", "413", "415", "431", "500", "502", "503", "504"];

pub struct Metrics {
    registry: Registry,
    requests: Counters,
    decisions: Counters,
    dry_run_changes: Counters,
    backend_failures: Counters,
    durations: Family<Labels, Histogram, fn() -> Histogram>,
    key_fetches: Counters,
    config_updates: Counters,
    pub config_stale_seconds: Gauge,
    login_requests: Counters,
    store_operations: Counters,
    pub routes: Gauge,
    pub connections: Gauge,
    pub streams: Gauge,
    pub unrouted: Counter,
    pub audit_records_lost: Counter,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("mcpgate");
        macro_rules! metric {
            ($name:literal, $help:literal) => {
                metric!($name, $help, Default::default())
            };
            ($name:literal, $help:literal, $metric:expr) => {
                register(&mut registry, $name, $help, $metric)
            };
        }
        let histogram: fn() -> Histogram = || Histogram::new([0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0]);
        Self {
            requests: metric!("requests", "Requests answered, by route and HTTP status"),
            decisions: metric!("decisions", "Decisions, by route, MCP method and outcome"),
            dry_run_changes: metric!("dry_run_changes", "Decisions that DryRun policies would change, by what to"),
            backend_failures: metric!("backend_failures", "Requests that a backend failed, by cause"),
            durations: metric!(
                "request_duration_seconds",
                "Time until the head of the answer, the backend's share included",
                Family::new_with_constructor(histogram)
            ),
            key_fetches: metric!("key_fetches", "Fetches of issuers' keys, by result"),
            config_updates: metric!("config_updates", "Configurations offered to this gateway, by result"),
            config_stale_seconds: metric!("config_stale_seconds", "Time since an operator was heard; 0 while one is"),
            login_requests: metric!("login_requests", "Requests to the login endpoints, by step and result"),
            store_operations: metric!("store_operations", "Reads and writes of the store, by result"),
            routes: metric!("routes", "Routes in the current configuration"),
            connections: metric!("open_connections", "Open client connections"),
            streams: metric!("open_streams", "Open GET and subscriptions/listen streams"),
            unrouted: metric!("unrouted_requests", "Requests that matched no route"),
            audit_records_lost: metric!("audit_records_lost", "Audit records that could not be written"),
            registry,
        }
    }
}

fn register<M: prometheus_client::registry::Metric + Clone>(
    registry: &mut Registry,
    name: &str,
    help: &str,
    metric: M,
) -> M {
    registry.register(name, help, metric.clone());
    metric
}

impl Metrics {
    pub fn render(&self) -> String {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).ok();
        text
    }

    pub fn config_update(&self, accepted: bool) {
        let result = if accepted { "accepted" } else { "rejected" };
        self.config_updates.get_or_create(&vec![("result", result.into())]).inc();
    }

    pub fn login_request(&self, step: &'static str, result: &'static str) {
        self.login_requests.get_or_create(&vec![("step", step.into()), ("result", result.into())]).inc();
    }

    pub fn store_operation(&self, result: &'static str) {
        self.store_operations.get_or_create(&vec![("result", result.into())]).inc();
    }

    pub fn key_fetches(&self) -> KeyFetches {
        KeyFetches(["error", "ok"].map(|result| self.key_fetches.get_or_create_owned(&vec![("result", result.into())])))
    }

    pub fn route(self: &Arc<Self>, key: &str) -> RouteMetrics {
        let series = |family: &Counters, names| Series { family: family.clone(), names, slots: OnceLock::new() };
        RouteMetrics {
            key: key.into(),
            requests: series(&self.requests, &["code"][..]),
            decisions: series(&self.decisions, &["method", "decision"]),
            dry_run_changes: series(&self.dry_run_changes, &["decision"]),
            duration: OnceLock::new(),
            backend_failures: <_>::default(),
            all: self.clone(),
        }
    }
}

#[derive(Clone, Default)]
pub struct KeyFetches([Counter; 2]);

impl KeyFetches {
    pub fn count(&self, worked: bool) {
        let [error, ok] = &self.0;
        if worked { ok } else { error }.inc();
    }
}

/// One route's series. They appear on first use, and go when the route does.
pub struct RouteMetrics {
    key: String,
    all: Arc<Metrics>,
    requests: Series,
    decisions: Series,
    dry_run_changes: Series,
    duration: OnceLock<Histogram>,
    backend_failures: parking_lot::Mutex<Vec<Labels>>,
}

impl RouteMetrics {
    pub fn request(&self, status: StatusCode, duration: Duration) {
        let code = STATUS_CODES.into_iter().find(|code| *code == status.as_str());
        let class = ["1xx", "2xx", "3xx", "4xx"].get(usize::from(status.as_u16() / 100 - 1)).unwrap_or(&"5xx");
        self.requests.count(&self.key, [code.unwrap_or(class), ""]);
        let histogram = self.duration.get_or_init(|| self.all.durations.get_or_create_owned(&self.labels()));
        histogram.observe(duration.as_secs_f64());
    }

    pub fn decision(&self, method: &'static str, decision: &'static str) {
        self.decisions.count(&self.key, [method, decision]);
    }

    pub fn dry_run_change(&self, decision: &'static str) {
        self.dry_run_changes.count(&self.key, [decision, ""]);
    }

    pub fn backend_failure(&self, backend: &str, cause: &'static str) {
        let labels = [self.labels(), vec![("backend", backend.into()), ("cause", cause.into())]].concat();
        if self.all.backend_failures.get_or_create(&labels).inc() == 0 {
            self.backend_failures.lock().push(labels);
        }
    }

    /// Removes the route's series.
    pub fn retire(&self) {
        for series in [&self.requests, &self.decisions, &self.dry_run_changes] {
            for (values, _) in series.slots.get().into_iter().flatten().filter_map(OnceLock::get) {
                series.family.remove(&series.labels(&self.key, *values));
            }
        }
        for labels in self.backend_failures.lock().drain(..) {
            self.all.backend_failures.remove(&labels);
        }
        self.all.durations.remove(&self.labels());
    }

    fn labels(&self) -> Labels {
        vec![("route", self.key.clone())]
    }
}

type Values = [&'static str; 2];
type Slot = OnceLock<(Values, Counter)>;

/// A route's counters of one family, kept at hand because the family itself has one lock for all routes.
struct Series {
    family: Counters,
    names: &'static [&'static str],
    slots: OnceLock<Box<[Slot]>>,
}

impl Series {
    fn count(&self, route: &str, values: Values) {
        for slot in self.slots.get_or_init(|| (0..SERIES_PER_ROUTE).map(|_| OnceLock::new()).collect()) {
            let (held, counter) =
                slot.get_or_init(|| (values, self.family.get_or_create_owned(&self.labels(route, values))));
            if *held == values {
                counter.inc();
                return;
            }
        }
    }

    fn labels(&self, route: &str, values: Values) -> Labels {
        let own = self.names.iter().zip(values).map(|(name, value)| (*name, value.to_owned()));
        [("route", route.to_owned())].into_iter().chain(own).collect()
    }
}
