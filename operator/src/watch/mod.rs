//! Lists and watches. Each source reports a whole list, then single changes, and says when it has lost track.

mod document;

use std::{convert::Infallible, fmt::Debug, pin::pin, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use k8s_openapi::api::{
    core::v1::{Pod, Secret, Service},
    discovery::v1::EndpointSlice,
};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, PartialObjectMeta},
    core::DynamicResourceScope,
    runtime::watcher::{self, Event, watcher},
};
use mcpgate_crds::{McpAuthPolicy, McpJwtAuth, McpRoute};
use serde::de::DeserializeOwned;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep},
};

pub use document::Document;

use crate::{Context, Options, Tasks, api_status, store::Peer, stream::GatewayPod};

/// An API server that is starting forbids everything for a moment. This is longer.
const FORBIDDEN_LIMIT: Duration = Duration::from_secs(10);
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
        named.chain(others).map(|(kind, namespace)| Self { kind, namespace: namespace.cloned() }).collect()
    }

    pub fn covers(&self, key: &Key) -> bool {
        key.kind == self.kind && self.namespace.as_ref().is_none_or(|namespace| *namespace == key.namespace)
    }
}

/// As much of an object as the operator keeps.
pub enum Item {
    Resource(Box<Document>),
    /// Its resource version.
    Secret(Option<String>),
    Peer(Peer),
    GatewayPod(GatewayPod),
}

pub enum Change {
    /// All that the source has. From now on it is current.
    Listed(Source, Vec<(Key, Option<Item>)>),
    /// No item: the object is gone, or of no more interest.
    Changed(Key, Option<Item>),
    /// The source may be missing changes, until it is listed again.
    Lost(Source),
    /// The operator has lost its right to list this tenant's namespace.
    Forbidden(Source),
}

pub fn start(context: &Arc<Context>, tasks: &mut Tasks) -> mpsc::Receiver<Change> {
    let (changes, receiver) = mpsc::channel(256);
    for source in Source::all(&context.options) {
        let follower = Follower { context: context.clone(), source, changes: changes.clone() };
        match follower.source.kind {
            // The API server sends no Secret's data for this type.
            Kind::Secret => tasks
                .spawn(follower.run(|_, secret: PartialObjectMeta<Document>| {
                    Some(Item::Secret(secret.metadata.resource_version))
                })),
            _ => tasks.spawn(follower.run(item)),
        }
    }
    receiver
}

pub fn item(kind: Kind, document: Document) -> Option<Item> {
    match kind {
        Kind::JwtAuth | Kind::Route | Kind::Policy => Some(Item::Resource(document.into())),
        Kind::GatewayPod => GatewayPod::read(&document).map(Item::GatewayPod),
        _ => Peer::read(kind, &document).map(Item::Peer),
    }
}

trait Watched:
    Resource<DynamicType = ApiResource, Scope = DynamicResourceScope> + Clone + Debug + DeserializeOwned + Send + 'static
{
}
impl Watched for Document {}
impl Watched for PartialObjectMeta<Document> {}

struct Follower {
    context: Arc<Context>,
    source: Source,
    changes: mpsc::Sender<Change>,
}

impl Follower {
    /// Any error starts a new list. A watch that resumed would not say when it had caught up.
    async fn run<K: Watched>(self, read: fn(Kind, K) -> Option<Item>) -> Infallible {
        let Source { kind, namespace } = &self.source;
        let is_tenant = namespace.as_ref().is_some_and(|namespace| *namespace != self.context.options.namespace);
        let errors = self.context.metrics.watch_errors.get_or_create_owned(&[("kind", kind.name())]);
        let (mut pause, mut forbidden_since) = (FIRST_PAUSE, None);
        loop {
            let started = Instant::now();
            let Err(error) = self.follow(read).await else { continue };
            tracing::warn!(kind = kind.name(), namespace, %error, "cannot watch; listing again");
            errors.inc();

            // An attempt that lasted a while was a working watch.
            if started.elapsed() > FORBIDDEN_LIMIT {
                (pause, forbidden_since) = (FIRST_PAUSE, None);
            }
            forbidden_since = is_forbidden(&error).then(|| forbidden_since.unwrap_or_else(Instant::now));
            let given_up = is_tenant && forbidden_since.is_some_and(|since| since.elapsed() > FORBIDDEN_LIMIT);
            self.send(if given_up { Change::Forbidden } else { Change::Lost }(self.source.clone())).await;
            sleep(pause).await;
            pause = LONGEST_PAUSE.min(pause * 2);
        }
    }

    async fn follow<K: Watched>(&self, read: fn(Kind, K) -> Option<Item>) -> watcher::Result<()> {
        let kind = self.source.kind;
        // The timeout bounds how long a watch can be dead without notice.
        let mut config = watcher::Config::default().page_size(250).timeout(60);
        if kind == Kind::GatewayPod {
            config = config.labels(&self.context.options.gateway_selector);
        }
        let key = |object: &K| Key { kind, namespace: object.namespace().unwrap_or_default(), name: object.name_any() };
        let mut events = pin!(watcher(kind.api(&self.context.client, self.source.namespace.as_deref()), config));
        let mut listed = Vec::new();
        while let Some(event) = events.try_next().await? {
            match event {
                Event::Init => listed.clear(),
                Event::InitApply(object) => listed.push((key(&object), read(kind, object))),
                Event::InitDone => self.send(Change::Listed(self.source.clone(), std::mem::take(&mut listed))).await,
                Event::Apply(object) => self.send(Change::Changed(key(&object), read(kind, object))).await,
                Event::Delete(object) => self.send(Change::Changed(key(&object), None)).await,
            }
        }
        Ok(())
    }

    async fn send(&self, change: Change) {
        // The receiver goes only with the term, and so does this task.
        self.changes.send(change).await.ok();
    }
}

fn is_forbidden(error: &watcher::Error) -> bool {
    use watcher::Error::{InitialListFailed, WatchStartFailed};
    matches!(error, InitialListFailed(error) | WatchStartFailed(error) if api_status(error) == Some(403))
}
