//! Merged lists. A page holds one page of each backend, in the route's order, and its cursor holds all of theirs.

use http::StatusCode;
use mcpgate_policy::Kind;

use super::{
    cursor::{self, Cursor},
    refused_revision,
};
use crate::{
    admission,
    base::{
        json::quote,
        refusal::{Refusal, code, result_json},
    },
    context::{RequestContext, Reservation},
    mcp::{List, Message, Reply},
    net::response::{Answer, json_response},
    routing::Backend,
    upstream::{
        self, BackendReply, Failure, FanOut, NameOwners, Ownership, ResourceLists,
        catalogue::{self, Age},
    },
};

pub async fn page(context: &RequestContext, message: &Message<'_>, list: List) -> Answer {
    let cursor = Cursor::open(context, message, list)?;
    let cursor = cursor.as_ref();
    let has_more = |backend: &&Backend| cursor.is_none_or(|cursor| cursor.of(backend).is_some());
    let backends: Vec<_> = context.route.backends.iter().filter(has_more).collect();
    let asked =
        upstream::fan_out(context, backends, |backend| cursor::next_page(context, message, backend, list, cursor));
    let FanOut { answers, missing } = asked.await?;
    if let Some(answer) = refused_revision(context, message, &answers) {
        return answer;
    }

    let mut pages = FanOut { answers: Vec::new(), missing };
    let mut lacking = false;
    for (backend, answer) in &answers {
        match read(context, answer, list) {
            _ if answer.error_code() == Some(code::METHOD_NOT_FOUND) => lacking = true,
            Ok(reply) => pages.answers.push((*backend, reply)),
            Err(failure) => pages.leave_out(context, backend, failure),
        }
    }
    let pages = if lacking { pages } else { pages.unless_empty()? };
    let client = message.about_client();
    for (backend, reply) in &pages.answers {
        catalogue::reconcile(context, &client, backend, list, reply.entries(list).unwrap_or_default());
    }
    let lists = lists(context, message, list, &pages.answers, cursor.is_some()).await?;
    let owners = owners(context, message, list, &pages.answers).await?;
    let items = items(context, list, &pages.answers, lists.as_ref(), owners.as_ref()).await?;
    let is_whole = pages.missing.is_none() && owners.is_none_or(|owners| owners.is_whole());
    let fields = other_fields(context, list, cursor, &pages.answers, is_whole);
    let text = result_json(message.id, &format!(r#"{{"{}":{items}{fields}}}"#, list.key()));
    let reservations = answers.into_iter().map(|(_, answer)| answer.reservation);
    Ok(json_response(StatusCode::OK, Reservation::attach(reservations, text.into())))
}

fn read<'a>(context: &RequestContext, answer: &'a BackendReply, list: List) -> Result<Reply<'a>, Failure> {
    let reply = Reply::parse(&answer.text, context.limits().max_json_depth).ok();
    reply.filter(|reply| reply.entries(list).is_some()).ok_or_else(|| answer.failure(list.method()))
}

/// The backends' whole lists, to find URIs that more than one of them has. Reads are routed by the same lists.
async fn lists<'a>(
    context: &'a RequestContext,
    message: &Message<'_>,
    list: List,
    pages: &[(&'a Backend, Reply<'_>)],
    later_page: bool,
) -> Result<Option<ResourceLists<'a>>, Refusal> {
    if !matches!(list, List::Resources | List::Templates) || (pages.len() < 2 && !later_page) {
        return Ok(None);
    }
    let backends: Vec<_> = match later_page {
        true => context.route.backends.iter().collect(),
        false => pages.iter().map(|(backend, _)| *backend).collect(),
    };
    let cached = ResourceLists::fetch(context, message, &backends, list, Age::Cached).await?;
    let known = |(backend, reply): &(&Backend, Reply<'_>)| {
        reply.entries(list).unwrap_or_default().iter().all(|entry| cached.knows(backend, &entry.name.value))
    };
    match pages.iter().all(known) {
        true => Ok(Some(cached)),
        false => ResourceLists::fetch(context, message, &backends, list, Age::Recent).await.map(Some),
    }
}

/// The backends' whole lists, to find unprefixed names that more than one of them has. Calls are routed by the same
/// lists.
async fn owners<'a>(
    context: &'a RequestContext,
    message: &Message<'_>,
    list: List,
    pages: &[(&Backend, Reply<'_>)],
) -> Result<Option<NameOwners<'a>>, Refusal> {
    if list.kind() == Kind::Resource
        || context.route.backends.iter().filter(|it| it.config.prefix.is_empty()).count() < 2
    {
        return Ok(None);
    }
    let unprefixed = pages.iter().filter(|(backend, _)| backend.config.prefix.is_empty());
    let entries = unprefixed.flat_map(|(_, reply)| reply.entries(list).unwrap_or_default());
    let names: Vec<&str> = entries.map(|entry| &*entry.name.value).collect();
    NameOwners::fetch(context, message, list, &names).await.map(Some)
}

async fn items(
    context: &RequestContext,
    list: List,
    pages: &[(&Backend, Reply<'_>)],
    lists: Option<&ResourceLists<'_>>,
    owners: Option<&NameOwners<'_>>,
) -> Result<String, Refusal> {
    let mut array = String::from("[");
    for (backend, reply) in pages {
        let entries = reply.entries(list).unwrap_or_default();
        let owners = owners.filter(|_| backend.config.prefix.is_empty());
        let shown = admission::visible(context, backend, list, entries).await?;
        for (entry, _) in entries.iter().zip(shown).filter(|(_, shown)| *shown) {
            let name = &*entry.name.value;
            if lists.and_then(|lists| lists.lister(context, name)).is_none_or(|owner| owner == backend.index)
                && owners.is_none_or(|owners| owners.owner(name) == Ownership::Of(backend.index))
            {
                entry.write(backend.prefix(list.kind()), &mut array);
            }
        }
    }
    Ok(array + "]")
}

/// `is_whole` says that nothing was left out because of a failure.
fn other_fields(
    context: &RequestContext,
    list: List,
    cursor: Option<&Cursor>,
    pages: &[(&Backend, Reply<'_>)],
    is_whole: bool,
) -> String {
    let mut fields = String::new();
    if let Some(next) = Cursor::after(context, list, cursor, pages) {
        fields += &format!(r#","nextCursor":{}"#, quote(&next));
    }
    if context.is_stateless() {
        let ttl = pages.iter().map(|(_, reply)| reply.ttl()).min().filter(|_| is_whole).unwrap_or(0);
        fields += &format!(r#","resultType":"complete","cacheScope":"private","ttlMs":{ttl}"#);
    }
    fields
}
