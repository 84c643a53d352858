//! What backends offer. A call must know its tool's annotations, and a read its resource's backend, on a replica that
//! has seen no list. So the gateway asks for the list itself, in the caller's session, and keeps it for a while.
//!
//! A server's list may depend on anything that it is told. So a catalogue decides only those requests that would have
//! told it the same, and no caller can shape another's.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use quick_cache::{Weighter, sync::Cache};

use crate::{
    exchange::Exchange,
    filter::{Entry, Reply},
    forward::{self, Asker, Backend, Failure, Outgoing, headers},
    parse::{List, Message, mirrored::MCP_SESSION},
    refusal::{Refusal, code},
};

const LIFETIME: Duration = Duration::from_secs(30);
/// How often the same request can make the gateway look for a name that is not there.
const COOL_DOWN: Duration = Duration::from_secs(1);
const MAX_PAGES: usize = 1000;
const MAX_BYTES: usize = 8 << 20;
const CAPACITY_BYTES: u64 = 128 << 20;

pub struct Catalogue {
    /// Names, with their annotations.
    entries: HashMap<Box<str>, Option<Box<str>>>,
    /// False if the backend does not have this list.
    pub offered: bool,
    fetched: Instant,
    epoch: u64,
    bytes: usize,
}

impl Catalogue {
    pub fn has(&self, name: &str) -> bool {
        self.entries.contains_key(name)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.entries.keys().map(AsRef::as_ref)
    }

    pub fn annotations(&self, name: &str) -> Option<&str> {
        self.entries.get(name)?.as_deref()
    }

    fn is_younger_than(&self, age: Duration, backend: &Backend) -> bool {
        self.fetched.elapsed() < age && self.epoch == backend.standing.epoch.load(Ordering::Relaxed)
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
    /// Kept apart, so that looking for an unknown name takes no catalogue away from others.
    age: Age,
    /// All that the request for it tells the backend of the client, joined by line feeds.
    told: Vec<u8>,
}

impl Key {
    fn new(exchange: &Exchange, client: &str, backend: &Backend, list: List, age: Age) -> Self {
        let caller = exchange.identity.token.as_ref().filter(|_| backend.knows_callers());
        let mut told = format!("{caller:?} {:?} {client:?}", exchange.headers().get(&MCP_SESSION)).into_bytes();
        told.extend(forward::query::forwarded(exchange, backend).bytes());
        for (name, value) in headers::forwarded(exchange, backend, Asker::Catalogue) {
            told.extend([b"\n", name.as_str().as_bytes(), b":", value.as_bytes()].into_iter().flatten());
        }
        Self { backend: backend.standing.serial, list, age, told }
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

impl Default for Catalogues {
    fn default() -> Self {
        // A low estimate makes few shards, each with room for the largest catalogue.
        Self(Cache::with_weighter(256, CAPACITY_BYTES, Size))
    }
}

impl Catalogues {
    pub fn sweep(&self) {
        self.0.retain(|key, catalogue| catalogue.fetched.elapsed() < key.age.limit());
    }
}

/// The backend's tools, fetched again if this one is not among them.
pub async fn tools_with(
    exchange: &Exchange,
    message: &Message<'_>,
    backend: &Backend,
    name: &str,
) -> Result<Arc<Catalogue>, Refusal> {
    let lookup = async {
        let cached = get(exchange, message, backend, List::Tools, Age::Cached).await?;
        if cached.has(name) { Ok(cached) } else { get(exchange, message, backend, List::Tools, Age::Recent).await }
    };
    lookup.await.map_err(|failure| backend.failed(exchange, failure))
}

pub async fn get(
    exchange: &Exchange,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
    age: Age,
) -> Result<Arc<Catalogue>, Failure> {
    let cache = &exchange.shared().catalogues.0;
    let key = Key::new(exchange, &message.about_client(), backend, list, age);
    let is_current = |catalogue: &Arc<Catalogue>| catalogue.is_younger_than(age.limit(), backend);
    if let Some(catalogue) = cache.get(&key).filter(is_current) {
        return Ok(catalogue);
    }
    cache.remove_if(&key, |catalogue| !is_current(catalogue));
    let fetching = async {
        let catalogue = fetch(exchange, message, backend, list).await?;
        let other = if age == Age::Cached { Age::Recent } else { Age::Cached };
        cache.insert(Key { age: other, ..key.clone() }, catalogue.clone());
        Ok(catalogue)
    };
    let limit = exchange.limits().backend_timeout;
    let fetched = tokio::time::timeout(limit, cache.get_or_insert_async(&key, fetching)).await;
    fetched.unwrap_or(Err(Failure::Timeout(limit)))
}

/// Forgets the backend's tools if a list on its way to a client disagrees with them: what is listed must be callable.
/// `client` is what the request for that list said [about the client](Message::about_client).
pub fn reconcile(exchange: &Exchange, client: &str, backend: &Backend, tools: &[Entry<'_>]) {
    let cache = &exchange.shared().catalogues.0;
    if !exchange.route.engine.reads_annotations() {
        return;
    }
    let Some(catalogue) = cache.peek(&Key::new(exchange, client, backend, List::Tools, Age::Cached)) else { return };
    let agrees =
        |tool: &Entry<'_>| catalogue.entries.get(&*tool.name.value).map(Option::as_deref) == Some(tool.annotations);
    if !tools.iter().all(agrees) {
        backend.forget_catalogues();
    }
}

async fn fetch(
    exchange: &Exchange,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
) -> Result<Arc<Catalogue>, Failure> {
    let epoch = backend.standing.epoch.load(Ordering::Relaxed);
    let mut catalogue =
        Catalogue { entries: HashMap::default(), offered: true, fetched: Instant::now(), epoch, bytes: 0 };
    let mut cursor = None;
    for _ in 0..MAX_PAGES {
        let request = Outgoing::catalogue(exchange, message, list, cursor.as_deref());
        let answer = forward::ask(exchange, backend, &request, exchange.limits().max_list_bytes).await?;
        if answer.error_code() == Some(code::METHOD_NOT_FOUND) {
            return Ok(Arc::new(Catalogue { offered: false, ..catalogue }));
        }
        let reply = Reply::parse(&answer.text, exchange.limits().max_json_depth)?;
        for entry in reply.entries(list).ok_or_else(|| answer.failure(list.method()))? {
            let annotations = entry.annotations.filter(|_| list == List::Tools);
            catalogue.bytes += 64 + entry.name.value.len() + annotations.map_or(0, str::len);
            catalogue.entries.entry(entry.name.value.as_ref().into()).or_insert(annotations.map(Box::from));
        }
        cursor = reply.next_cursor().map(String::from);
        if catalogue.bytes > MAX_BYTES {
            break;
        }
        if cursor.is_none() {
            return Ok(Arc::new(catalogue));
        }
    }
    Err(Failure::Unreadable(format!("its list is over the limit of {MAX_PAGES} pages or {MAX_BYTES} bytes of names")))
}
