//! The operator's metrics. A label's value is a `&'static str`, so no user's text can become one.

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        gauge::Gauge,
        histogram::{Histogram, exponential_buckets},
    },
    registry::{Metric, Registry},
};

type Labelled<const N: usize, M> = Family<[(&'static str, &'static str); N], M>;

pub struct Metrics {
    registry: Registry,
    pub leader: Gauge,
    pub resources: Labelled<2, Gauge>,
    pub gateways: Labelled<1, Gauge>,
    pub secrets: Gauge,
    pub compile_duration: Histogram,
    pub config_versions: Counter,
    pub sent_bytes: Counter,
    pub rejections: Counter,
    pub refusals: Labelled<1, Counter>,
    pub status_writes: Labelled<1, Counter>,
    pub admissions: Labelled<1, Counter>,
    pub watch_errors: Labelled<1, Counter>,
}

impl Metrics {
    pub fn new() -> Self {
        fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
            let metric = M::default();
            registry.register(name, help, metric.clone());
            metric
        }
        let mut registry = Registry::with_prefix("mcpgate_operator");
        let r = &mut registry;
        let compile_duration = Histogram::new(exponential_buckets(0.001, 2.0, 12));
        r.register("compile_duration_seconds", "Time to compile after a change", compile_duration.clone());
        Self {
            leader: add(r, "leader", "Whether this replica leads"),
            resources: add(r, "resources", "Resources, by kind and by whether they are ready"),
            gateways: add(r, "gateways", "Gateways that Enforced waits for, by state"),
            secrets: add(r, "secrets", "Referenced Secrets held in memory"),
            compile_duration,
            config_versions: add(r, "config_versions", "Versions of the config published"),
            sent_bytes: add(r, "stream_sent_bytes", "Bytes of config sent to gateways"),
            rejections: add(r, "stream_rejections", "Updates that a gateway rejected"),
            refusals: add(r, "stream_refusals", "Clients that got no config, by reason"),
            status_writes: add(r, "status_writes", "Status writes, by result"),
            admissions: add(r, "admissions", "Webhook reviews, by result"),
            watch_errors: add(r, "watch_errors", "Failed lists and watches, by kind"),
            registry,
        }
    }

    /// Resets the metrics that only a leader reports.
    pub fn step_down(&self) {
        self.leader.set(0);
        self.secrets.set(0);
        self.resources.clear();
        self.gateways.clear();
    }

    pub fn encode(&self) -> Result<String, std::fmt::Error> {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry)?;
        Ok(text)
    }
}
