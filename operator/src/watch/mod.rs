//! Lists and watches. Each source reports a whole list, then single changes, and says when it has lost track.

mod document;
mod feed;
mod item;

use std::{convert::Infallible, sync::Arc, time::Duration};

use k8s_openapi::api::{
    core::v1::{Pod, Secret, Service},
    discovery::v1::EndpointSlice,
};
use kube::{Api, Client, Resource, ResourceExt, api::ApiResource, core::DynamicResourceScope};
use mcpgate_crds::{McpAuthPolicy, McpJwtAuth, McpRoute};
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

pub use document::Document;
pub use item::{GatewayPod, Item, NetworkObject, item};

use crate::{context::Context, options::Options, tasks::Tasks};
use feed::{Event, Feed};

/// An API server that is starting forbids everything for a moment. This is longer.
const FORBIDDEN_LIMIT: Duration = Duration::from_secs(10);
/// For any other error. A leader that could not reach the API server for so long would have lost its Lease.
const UNLISTED_LIMIT: Duration = Duration::from_secs(45);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    JwtAuth,
    Route,
    Policy,
    Secret,
    Service,
    EndpointSlice,
    Pod,
    GatewayPod,
}

impl Kind {
    pub const OURS: [Self; 3] = [Self::JwtAuth, Self::Route, Self::Policy];

    pub fn name(self) -> &'static str {
        match self {
            Self::JwtAuth => "McpJwtAuth",
            Self::Route => "McpRoute",
            Self::Policy => "McpAuthPolicy",
            Self::Secret => "Secret",
            Self::Service => "Service",
            Self::EndpointSlice => "EndpointSlice",
            Self::Pod | Self::GatewayPod => "Pod",
        }
    }

    pub fn ours(name: &str) -> Option<Self> {
        Self::OURS.into_iter().find(|kind| kind.name() == name)
    }

    pub fn resource(self) -> ApiResource {
        match self {
            Self::JwtAuth => ApiResource::erase::<McpJwtAuth>(&()),
            Self::Route => ApiResource::erase::<McpRoute>(&()),
            Self::Policy => ApiResource::erase::<McpAuthPolicy>(&()),
            Self::Secret => ApiResource::erase::<Secret>(&()),
            Self::Service => ApiResource::erase::<Service>(&()),
            Self::EndpointSlice => ApiResource::erase::<EndpointSlice>(&()),
            Self::Pod | Self::GatewayPod => ApiResource::erase::<Pod>(&()),
        }
    }

    pub fn api<K>(self, client: &Client, namespace: Option<&str>) -> Api<K>
    where
        K: Resource<DynamicType = ApiResource, Scope = DynamicResourceScope>,
    {
        match namespace {
            Some(namespace) => Api::namespaced_with(client.clone(), namespace, &self.resource()),
            None => Api::all_with(client.clone(), &self.resource()),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub kind: Kind,
    pub namespace: String,
    pub name: String,
}

impl Key {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        Self { kind, namespace: namespace.into(), name: name.into() }
    }
}

/// One kind, in one namespace or in all.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub kind: Kind,
    pub namespace: Option<String>,
    /// Whether it is of one tenant's namespace, whose admins can take away the right to read it.
    pub is_tenant: bool,
}

impl Source {
    pub fn all(options: &Options) -> Vec<Self> {
        let mut served: Vec<_> = options.watch_namespaces.iter().filter(|name| !name.is_empty()).map(Some).collect();
        served.push((!served.is_empty()).then_some(&options.namespace));
        served.sort();
        served.dedup();
        let kinds = Kind::OURS.into_iter().chain([Kind::Secret, Kind::EndpointSlice]);
        let named = kinds.flat_map(|kind| served.iter().map(move |namespace| (kind, *namespace)));
        // A tenant may not point at a pod or Service of any other namespace, served or not.
        let others = [(Kind::Service, None), (Kind::Pod, None), (Kind::GatewayPod, Some(&options.namespace))];
        let source = |(kind, namespace): (Kind, Option<&String>)| Self {
            kind,
            namespace: namespace.cloned(),
            is_tenant: namespace.is_some_and(|namespace| *namespace != options.namespace),
        };
        named.chain(others).map(source).collect()
    }

    pub fn tenant(&self) -> Option<&str> {
        self.namespace.as_deref().filter(|_| self.is_tenant)
    }

    pub fn covers(&self, key: &Key) -> bool {
        key.kind == self.kind && self.namespace.as_ref().is_none_or(|namespace| *namespace == key.namespace)
    }
}

pub enum Change {
    /// All that the source has. From now on it is current.
    Listed(Source, Vec<(Key, Option<Item>)>),
    /// No item: the object is gone, or of no more interest.
    Changed(Key, Option<Item>),
    /// The source may be missing changes, until it is listed again.
    Lost(Source),
    /// The operator has lost its right to list this tenant's namespace, or has long failed to.
    Forbidden(Source),
}

/// A client that reports each refusal, where kube's would try again for minutes while the source counted as current.
pub fn client(mut config: kube::Config) -> kube::Result<Client> {
    config.default_retry = false;
    Client::try_from(config)
}

pub fn start(context: &Arc<Context>, tasks: &mut Tasks) -> mpsc::Receiver<Change> {
    let (changes, receiver) = mpsc::channel(256);
    for source in Source::all(&context.options) {
        tasks.spawn(Follower { context: context.clone(), source, changes: changes.clone() }.run());
    }
    receiver
}

/// The failures since a source was last listed.
#[derive(Default)]
struct Outage {
    since: Option<Instant>,
    forbidden_since: Option<Instant>,
}

impl Outage {
    /// Notes a failure, and says whether it is time to stop waiting for the source.
    fn is_hopeless(&mut self, now: Instant, forbidden: bool) -> bool {
        self.forbidden_since = forbidden.then(|| self.forbidden_since.unwrap_or(now));
        now - *self.since.get_or_insert(now) > UNLISTED_LIMIT
            || self.forbidden_since.is_some_and(|since| now - since > FORBIDDEN_LIMIT)
    }
}

struct Follower {
    context: Arc<Context>,
    source: Source,
    changes: mpsc::Sender<Change>,
}

impl Follower {
    /// Any error starts a new list. A watch that resumed would not say when it had caught up.
    async fn run(self) -> Infallible {
        let Source { kind, namespace, is_tenant } = &self.source;
        let errors = self.context.metrics.watch_errors.get_or_create_owned(&[("kind", kind.name())]);
        let (mut pause, mut outage) = (FIRST_PAUSE, Outage::default());
        loop {
            let started = Instant::now();
            let Err(error) = self.follow(&mut outage).await;
            tracing::warn!(kind = kind.name(), namespace, %error, "cannot watch; listing again");
            errors.inc();

            // An attempt that lasted a while needs no long pause after it.
            if started.elapsed() > FORBIDDEN_LIMIT {
                pause = FIRST_PAUSE;
            }
            let given_up = outage.is_hopeless(Instant::now(), error.is_forbidden()) && *is_tenant;
            self.send(if given_up { Change::Forbidden } else { Change::Lost }(self.source.clone())).await;
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn follow(&self, outage: &mut Outage) -> Result<Infallible, feed::Error> {
        let kind = self.source.kind;
        let labels = (kind == Kind::GatewayPod).then(|| self.context.options.gateway_selector.clone());
        let key = |object: &Document| Key {
            kind,
            namespace: object.namespace().unwrap_or_default(),
            name: object.name_any(),
        };
        let mut listed = Vec::new();
        let feed = Feed::new(self.context.watch_client.clone(), &self.source, labels);
        let mut watch = feed.list(|object| listed.push((key(&object), item(kind, object)))).await?;
        self.send(Change::Listed(self.source.clone(), listed)).await;
        *outage = Outage::default();
        loop {
            let change = match watch.next().await? {
                Event::Set(object) => Change::Changed(key(&object), item(kind, object)),
                Event::Deleted(object) => Change::Changed(key(&object), None),
            };
            self.send(change).await;
        }
    }

    async fn send(&self, change: Change) {
        // The receiver goes only with the term, and so does this task.
        self.changes.send(change).await.ok();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_source_is_given_up_however_slowly_and_for_whatever_reason_it_fails() {
        let start = Instant::now();
        for (forbidden, seconds, expected) in
            [(true, 5, false), (true, 15, true), (false, 15, false), (false, 50, true)]
        {
            let mut outage = Outage::default();
            assert!(!outage.is_hopeless(start, forbidden));
            assert_eq!(outage.is_hopeless(start + Duration::from_secs(seconds), forbidden), expected);
        }
    }
}
