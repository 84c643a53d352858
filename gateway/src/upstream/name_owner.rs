//! Which backend serves a tool or prompt whose name has no prefix. Among the backends without one that expose the name,
//! it is the one that lists it. If two do, it is neither, so that neither can capture the other's calls.
//!
//! While the list of one cannot be had, another keeps only the names that it had alone when all last answered.

use std::sync::Arc;

use futures_util::future::join_all;
use mcpgate_policy::{Kind, name_behind};
use quick_cache::{Weighter, sync::Cache};

use super::{
    Failure,
    catalogue::{self, Age, Catalogue},
};
use crate::{
    base::{CacheSizes, Limits, clip, refusal::Refusal},
    context::{GatewayCache, RequestContext},
    mcp::{List, Message, NamedItem},
    routing::Backend,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Ownership {
    Of(usize),
    Contested,
    Unlisted,
    /// It depends on a list that cannot be had.
    Unknown,
}

/// The catalogues that could be had, each with its backend's index.
type Lists = Arc<[(usize, Arc<Catalogue>)]>;

/// The index and the serial of each backend, the list, and the caller's issuer and subject.
type Key = (Vec<(usize, u64)>, List, String, String);

#[derive(Clone)]
struct Size;

impl Weighter<Key, Lists> for Size {
    fn weight(&self, (_, _, issuer, subject): &Key, lists: &Lists) -> u64 {
        (issuer.len() + subject.len() + lists.iter().map(|(_, list)| 256 + list.bytes()).sum::<usize>()) as u64
    }
}

/// What each caller was offered when all the backends last answered.
pub struct KnownNames(Cache<Key, Lists, Size>);

impl GatewayCache for KnownNames {
    fn new(limits: &Limits) -> Self {
        let bytes = CacheSizes::within(limits).known_names;
        // A low estimate of the number of entries makes few shards, each with room for the largest entry.
        Self(Cache::with_weighter((bytes >> 19).max(1) as usize, bytes, Size))
    }
}

/// For a name that no prefix takes.
pub async fn name_owner(
    context: &RequestContext,
    message: &Message<'_>,
    named: &NamedItem<'_>,
) -> Result<Ownership, Refusal> {
    let name = &*named.name.value;
    if let Some(owner) = by_configuration(context, named.kind, name) {
        return Ok(owner);
    }
    let list = if named.kind == Kind::Tool { List::Tools } else { List::Prompts };
    let owners = NameOwners::fetch(context, message, list, &[name]).await?;
    match (owners.owner(name), owners.missing) {
        (Ownership::Unknown, Some(refusal)) => Err(refusal),
        (owner, _) => Ok(owner),
    }
}

fn exposing<'a>(context: &'a RequestContext, kind: Kind, name: &'a str) -> impl Iterator<Item = usize> {
    let candidates = context.route.config.candidates(name);
    candidates.filter(move |(index, own)| context.route.engine.exposes(kind, *index, own)).map(|(index, _)| index)
}

/// The owner, if no list is needed to tell. A name that none exposes is left for the engine to refuse.
fn by_configuration(context: &RequestContext, kind: Kind, name: &str) -> Option<Ownership> {
    let mut exposing = exposing(context, kind, name);
    let first = exposing.next().or_else(|| Some(context.route.config.locate(name)?.0));
    exposing.next().is_none().then(|| first.map_or(Ownership::Unlisted, Ownership::Of))
}

/// The tools, or the prompts, of the backends that have no prefix.
pub struct NameOwners<'a> {
    context: &'a RequestContext,
    kind: Kind,
    lists: Lists,
    /// The first failure, if a backend's list cannot be had.
    missing: Option<Refusal>,
    /// In that case, the lists from when all last answered.
    last_whole: Option<Lists>,
}

impl<'a> NameOwners<'a> {
    /// The lists are fetched again if one of the names has no owner in them.
    pub async fn fetch(
        context: &'a RequestContext,
        message: &Message<'_>,
        list: List,
        names: &[&str],
    ) -> Result<Self, Refusal> {
        let cached = Self::of_age(context, message, list, Age::Cached).await?;
        if !cached.is_whole() || names.iter().all(|name| matches!(cached.owner(name), Ownership::Of(_))) {
            return Ok(cached);
        }
        Self::of_age(context, message, list, Age::Recent).await
    }

    async fn of_age(context: &'a RequestContext, message: &Message<'_>, list: List, age: Age) -> Result<Self, Refusal> {
        let backends: Vec<&Backend> = context.route.backends.iter().filter(|it| it.config.prefix.is_empty()).collect();
        let mut asking = Vec::new();
        for backend in &backends {
            asking.push(Box::pin(catalogue::get(context, message, backend, list, age)));
        }
        let outcomes = join_all(asking).await;
        let (mut lists, mut missing) = (Vec::new(), None);
        for (backend, outcome) in backends.iter().zip(outcomes) {
            match outcome {
                Ok(catalogue) => lists.push((backend.index, catalogue)),
                Err(Failure::SessionEnded) => return Err(Refusal::unknown_session()),
                Err(failure) => missing = missing.or(Some(super::failed(context, backend, failure))),
            }
        }

        let (lists, caller, remembered) = (Lists::from(lists), context.owner(), &context.cache::<KnownNames>().0);
        let serials = backends.iter().map(|backend| (backend.index, backend.state.serial)).collect();
        let key: Key = (serials, list, caller.issuer.into(), caller.subject.into());
        let last_whole = remembered.get(&key);
        let is_same = |last: &Lists| last.iter().zip(&*lists).all(|((_, old), (_, new))| Arc::ptr_eq(old, new));
        if missing.is_none() && !last_whole.as_ref().is_some_and(is_same) {
            remembered.insert(key, lists.clone());
        }
        Ok(Self { context, kind: list.kind(), lists, missing, last_whole })
    }

    pub fn is_whole(&self) -> bool {
        self.missing.is_none()
    }

    pub fn owner(&self, name: &str) -> Ownership {
        if let Some(owner) = by_configuration(self.context, self.kind, name) {
            return owner;
        }
        let candidates: Vec<_> = exposing(self.context, self.kind, name).collect();
        let listers = self.listers(&self.lists, &candidates, name);
        let all_answered = candidates.iter().all(|candidate| self.lists.iter().any(|(index, _)| index == candidate));
        let had_it_alone =
            || self.last_whole.as_ref().is_some_and(|last| self.listers(last, &candidates, name) == listers);
        match listers.as_slice() {
            [] if all_answered => Ownership::Unlisted,
            [only] if all_answered || had_it_alone() => Ownership::Of(*only),
            [] | [_] => Ownership::Unknown,
            [first, second, ..] => {
                self.warn(name, *first, *second);
                Ownership::Contested
            }
        }
    }

    /// The candidates that list the name, or else the tool that it is a second address of.
    fn listers(&self, lists: &Lists, candidates: &[usize], name: &str) -> Vec<usize> {
        let of = |name: &str| -> Vec<_> {
            lists.iter().filter(|(index, list)| candidates.contains(index) && list.has(name)).map(|it| it.0).collect()
        };
        let listers = of(name);
        name_behind(name).filter(|_| listers.is_empty() && self.kind == Kind::Tool).map_or(listers, of)
    }

    fn warn(&self, name: &str, first: usize, second: usize) {
        let route = &self.context.route;
        if let (Some(first), Some(second)) = (route.backends.get(first), route.backends.get(second))
            && first.is_new_warning(self.kind.as_str(), name)
        {
            tracing::warn!(
                route = route.key,
                backend = first.config.name,
                other = second.config.name,
                kind = self.kind.as_str(),
                name = clip(name),
                "a name is hidden and refused, because two backends without a prefix list it"
            );
        }
    }
}
