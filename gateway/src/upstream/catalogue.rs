//! What backends offer. A call must know its tool's annotations, and a read its resource's backend, on a replica that
//! has seen no list. So the gateway asks for the list itself, in the caller's session, and keeps it for a while.
//!
//! A server's list may depend on anything that it is told. So a catalogue decides only those requests that would have
//! told it the same, and no caller can shape another's.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use foldhash::{HashMap, HashSet};
use http::StatusCode;
use quick_cache::{Weighter, sync::Cache};

use super::{Author, BackendRequest, Failure, MAX_PAGES, Paging, Topic, account, headers};
use crate::{
    base::{
        CacheSizes, Limits,
        json::Object,
        refusal::{Refusal, code},
    },
    context::{GatewayCache, RequestContext},
    mcp::{Entry, List, Message, Reply, mirrored::MCP_SESSION},
    routing::Backend,
};

const LIFETIME: Duration = Duration::from_secs(30);
/// How often the same request can make the gateway look for a name that is not there.
const COOL_DOWN: Duration = Duration::from_secs(1);
const MAX_BYTES: usize = 8 << 20;

pub struct Catalogue {
    entries: HashMap<Box<str>, Listed>,
    /// The `ui://` resources that its tools point to.
    views: HashSet<Box<str>>,
    /// False if the backend does not have this list.
    pub offered: bool,
    fetched: Instant,
    epoch: u64,
    /// The id of the caller's own account that it was fetched with.
    account: Option<String>,
    bytes: usize,
}

/// What a list says about a tool. For other items it is empty.
#[derive(Default)]
pub struct Listed {
    /// As JSON text.
    pub annotations: Option<Box<str>>,
    /// FastMCP lists one version of a tool, and may run others.
    pub version: Option<Box<str>>,
}

impl Catalogue {
    pub fn has(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(AsRef::as_ref)
    }

    pub fn get(&self, name: &str) -> Option<&Listed> {
        self.entries.get(name)
    }

    pub fn has_view(&self, uri: &str) -> bool {
        self.views.contains(uri)
    }

    /// Roughly the memory that it takes.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn add(&mut self, list: List, entry: &Entry<'_>) {
        if self.has(&entry.name.value) {
            return;
        }
        let mut listed = Listed::default();
        if list == List::Tools {
            let meta = Some(entry.text).filter(|text| text.contains(r#""_meta""#));
            let meta = meta.and_then(|text| Object::parse(text).ok()?.object("_meta").ok()).unwrap_or_default();
            let text = |object: &Object<'_>, key| Some(Box::<str>::from(object.string(key).ok()??.value));
            let inner = |outer, key| text(&meta.object(outer).ok()?, key);
            listed = Listed { annotations: entry.annotations.map(Box::from), version: inner("fastmcp", "version") };
            let views =
                [inner("ui", "resourceUri"), text(&meta, "ui/resourceUri"), text(&meta, "openai/outputTemplate")];
            for view in views.into_iter().flatten() {
                self.bytes += 32 + view.len();
                self.views.insert(view);
            }
        }
        let texts = [&listed.annotations, &listed.version].into_iter().flatten();
        self.bytes += 64 + entry.name.value.len() + texts.map(|text| text.len()).sum::<usize>();
        self.entries.insert(entry.name.value.as_ref().into(), listed);
    }

    fn is_younger_than(&self, age: Duration, backend: &Backend) -> bool {
        self.fetched.elapsed() < age && self.epoch == backend.state.epoch.load(Ordering::Relaxed)
    }
}

/// How fresh a catalogue must be.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Age {
    Cached,
    /// Just fetched: a server may offer something new.
    Recent,
}

impl Age {
    fn limit(self) -> Duration {
        if self == Self::Cached { LIFETIME } else { COOL_DOWN }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    backend: u64,
    list: List,
    /// Each age has an entry of its own, so that looking for an unknown name does not evict what other calls use.
    age: Age,
    /// All that the request for it tells the backend of the client, joined by line feeds.
    told: Vec<u8>,
}

impl Key {
    fn new(context: &RequestContext, client: &str, backend: &Backend, list: List, age: Age) -> Self {
        let caller = context.identity.token.as_ref().filter(|_| backend.knows_callers());
        let mut told = format!("{caller:?} {:?} {client:?}", context.headers().get(&MCP_SESSION)).into_bytes();
        told.extend(super::query::forwarded(context, backend).bytes());
        for (name, value) in headers::forwarded(context, backend, Author::Catalogue) {
            told.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].into_iter().flatten());
        }
        Self { backend: backend.state.serial, list, age, told }
    }
}

#[derive(Clone)]
struct Size;

impl Weighter<Key, Arc<Catalogue>> for Size {
    fn weight(&self, key: &Key, catalogue: &Arc<Catalogue>) -> u64 {
        (256 + key.told.len() + catalogue.bytes) as u64
    }
}

pub struct Catalogues(Cache<Key, Arc<Catalogue>, Size>);

impl GatewayCache for Catalogues {
    fn new(limits: &Limits) -> Self {
        let bytes = CacheSizes::within(limits).catalogues;
        // A low estimate of the number of entries makes few shards, each with room for the largest entry.
        Self(Cache::with_weighter((bytes >> 19).max(1) as usize, bytes, Size))
    }

    fn sweep(&self) {
        self.0.retain(|key, catalogue| catalogue.fetched.elapsed() < key.age.limit());
    }
}

/// The backend's list, fetched again if it does not have what is wanted.
pub async fn with(
    context: &RequestContext,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
    has_wanted: impl Fn(&Catalogue) -> bool,
) -> Result<Arc<Catalogue>, Refusal> {
    let failed = |failure| super::failed(context, backend, failure);
    let cached = get(context, message, backend, list, Age::Cached).await.map_err(failed)?;
    if has_wanted(&cached) {
        Ok(cached)
    } else {
        get(context, message, backend, list, Age::Recent).await.map_err(failed)
    }
}

pub async fn get(
    context: &RequestContext,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
    age: Age,
) -> Result<Arc<Catalogue>, Failure> {
    let cache = &context.cache::<Catalogues>().0;
    let key = Key::new(context, &message.about_client(), backend, list, age);
    let account = if backend.provider.is_some() { Box::pin(account::id(context, backend)).await? } else { None };
    let is_current = |it: &Arc<Catalogue>| it.is_younger_than(age.limit(), backend) && it.account == account;
    if let Some(catalogue) = cache.get(&key).filter(is_current) {
        return Ok(catalogue);
    }
    cache.remove_if(&key, |catalogue| !is_current(catalogue));
    let fetching = async {
        let catalogue = fetch(context, message, backend, list, account.clone()).await?;
        let other = if age == Age::Cached { Age::Recent } else { Age::Cached };
        cache.insert(Key { age: other, ..key.clone() }, catalogue.clone());
        Ok(catalogue)
    };
    let limit = context.limits().backend_timeout;
    let fetched = tokio::time::timeout(limit, cache.get_or_insert_async(&key, fetching)).await;
    fetched.unwrap_or(Err(Failure::Timeout(limit)))
}

/// Forgets the backend's catalogues if a list on its way to a client disagrees with them: what is listed must be
/// callable. `client` is what the request for that list said [about the client](Message::about_client).
pub fn reconcile(context: &RequestContext, client: &str, backend: &Backend, list: List, entries: &[Entry<'_>]) {
    let (cache, route) = (&context.cache::<Catalogues>().0, &context.route);
    let names_matter = backend.config.is_listed_only() || (route.is_merged() && backend.config.prefix.is_empty());
    let is_used = match list {
        List::Tools => names_matter || route.engine.reads_annotations(),
        List::Prompts => names_matter,
        List::Resources | List::Templates => false,
    };
    if !is_used {
        return;
    }
    let Some(catalogue) = cache.peek(&Key::new(context, client, backend, list, Age::Cached)) else { return };
    let agrees = |entry: &Entry<'_>| {
        let annotations = entry.annotations.filter(|_| list == List::Tools);
        catalogue.get(&entry.name.value).is_some_and(|listed| listed.annotations.as_deref() == annotations)
    };
    if !entries.iter().all(agrees) {
        backend.forget_catalogues();
    }
}

async fn fetch(
    context: &RequestContext,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
    account: Option<String>,
) -> Result<Arc<Catalogue>, Failure> {
    let epoch = backend.state.epoch.load(Ordering::Relaxed);
    let (entries, views) = <_>::default();
    let mut catalogue = Catalogue { entries, views, offered: true, fetched: Instant::now(), epoch, account, bytes: 0 };
    let (mut paging, limits) = (Paging::default(), context.limits());
    for _ in 0..MAX_PAGES {
        let request = BackendRequest::catalogue(context, message, list, paging.cursor());
        let answer = super::ask_briefly(context, backend, Topic::List(list), request, limits.max_list_bytes).await?;
        let reply = Reply::parse(&answer.text, limits.max_json_depth);
        let Some((reply, entries)) = reply.as_ref().ok().and_then(|it| Some((it, it.entries(list)?))) else {
            return match answer.error_code() {
                _ if paging.may_be_over() => Ok(Arc::new(catalogue)),
                Some(code::METHOD_NOT_FOUND) => Ok(Arc::new(Catalogue { offered: false, ..catalogue })),
                Some(code::UNSUPPORTED_VERSION) => Err(Failure::Revision(answer.error().map(String::from))),
                _ if context.is_stateless() && answer.status == StatusCode::BAD_REQUEST => Err(Failure::Revision(None)),
                _ => Err(reply.err().map_or_else(|| answer.failure(list.method()), Failure::from)),
            };
        };
        let before = catalogue.entries.len();
        entries.iter().for_each(|entry| catalogue.add(list, entry));
        if catalogue.bytes > MAX_BYTES {
            break;
        }
        if !paging.advance(reply.next_cursor(), entries.len(), catalogue.entries.len() - before) {
            return Ok(Arc::new(catalogue));
        }
    }
    Err(Failure::Unreadable(format!("its list is over the limit of {MAX_PAGES} pages or {MAX_BYTES} bytes of names")))
}
