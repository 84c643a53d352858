//! Merged lists. A page holds one page of each backend, in the route's order, and its cursor holds all of theirs.

use http::StatusCode;
use mcpgate_policy::Kind;

use super::{
    Gathered,
    cursor::{self, Cursor},
    each,
    names::{Ownership, Roster},
    owner::Claims,
    refused_revision,
};
use crate::{
    catalogue::{self, Age},
    decide,
    exchange::Exchange,
    filter::Reply,
    forward::{Answered, Backend, Failure},
    json::quote,
    parse::{List, Message},
    pipeline::Answer,
    refusal::{Refusal, code, json_response, result_json},
};

pub async fn page(exchange: &Exchange, message: &Message<'_>, list: List) -> Answer {
    let cursor = Cursor::open(exchange, message, list)?;
    let cursor = cursor.as_ref();
    let has_more = |backend: &&Backend| cursor.is_none_or(|cursor| cursor.of(backend).is_some());
    let backends: Vec<_> = exchange.route.backends.iter().filter(has_more).collect();
    let asked = each(exchange, backends, |backend| cursor::next_page(exchange, message, backend, list, cursor));
    let Gathered { answers, missing } = asked.await?;
    if let Some(answer) = refused_revision(exchange, message, &answers) {
        return answer;
    }

    let mut pages = Gathered { answers: Vec::new(), missing };
    let mut lacking = false;
    for (backend, answer) in &answers {
        match read(exchange, answer, list) {
            _ if answer.error_code() == Some(code::METHOD_NOT_FOUND) => lacking = true,
            Ok(reply) => pages.answers.push((*backend, reply)),
            Err(failure) => pages.leave_out(exchange, backend, failure),
        }
    }
    let pages = if lacking { pages } else { pages.unless_empty()? };
    let client = message.about_client();
    for (backend, reply) in &pages.answers {
        catalogue::reconcile(exchange, &client, backend, list, reply.entries(list).unwrap_or_default());
    }
    let claims = claims(exchange, message, list, &pages.answers, cursor.is_some()).await?;
    let roster = roster(exchange, message, list, &pages.answers).await?;
    let items = items(exchange, list, &pages.answers, claims.as_ref(), roster.as_ref()).await?;
    let is_whole = pages.missing.is_none() && roster.is_none_or(|roster| roster.is_whole());
    let fields = other_fields(exchange, list, cursor, &pages.answers, is_whole);
    let result = format!(r#"{{"{}":{items}{fields}}}"#, list.key());
    Ok(json_response(StatusCode::OK, result_json(message.id, &result)))
}

fn read<'a>(exchange: &Exchange, answer: &'a Answered, list: List) -> Result<Reply<'a>, Failure> {
    let reply = Reply::parse(&answer.text, exchange.limits().max_json_depth).ok();
    reply.filter(|reply| reply.entries(list).is_some()).ok_or_else(|| answer.failure(list.method()))
}

/// Who else lists these URIs, on any page. They are the same claims by which reads are routed.
async fn claims<'a>(
    exchange: &'a Exchange,
    message: &Message<'_>,
    list: List,
    pages: &[(&'a Backend, Reply<'_>)],
    later_page: bool,
) -> Result<Option<Claims<'a>>, Refusal> {
    if !matches!(list, List::Resources | List::Templates) || (pages.len() < 2 && !later_page) {
        return Ok(None);
    }
    let backends: Vec<_> = match later_page {
        true => exchange.route.backends.iter().collect(),
        false => pages.iter().map(|(backend, _)| *backend).collect(),
    };
    let cached = Claims::fetch(exchange, message, &backends, list, Age::Cached).await?;
    let known = |(backend, reply): &(&Backend, Reply<'_>)| {
        reply.entries(list).unwrap_or_default().iter().all(|entry| cached.knows(backend, &entry.name.value))
    };
    match pages.iter().all(known) {
        true => Ok(Some(cached)),
        false => Claims::fetch(exchange, message, &backends, list, Age::Recent).await.map(Some),
    }
}

/// Who else lists the names that have no prefix, on any page. It is the same roster by which calls are routed.
async fn roster<'a>(
    exchange: &'a Exchange,
    message: &Message<'_>,
    list: List,
    pages: &[(&Backend, Reply<'_>)],
) -> Result<Option<Roster<'a>>, Refusal> {
    if list.kind() == Kind::Resource
        || exchange.route.backends.iter().filter(|it| it.config.prefix.is_empty()).count() < 2
    {
        return Ok(None);
    }
    let unprefixed = pages.iter().filter(|(backend, _)| backend.config.prefix.is_empty());
    let entries = unprefixed.flat_map(|(_, reply)| reply.entries(list).unwrap_or_default());
    let names: Vec<&str> = entries.map(|entry| &*entry.name.value).collect();
    Roster::fetch(exchange, message, list, &names).await.map(Some)
}

async fn items(
    exchange: &Exchange,
    list: List,
    pages: &[(&Backend, Reply<'_>)],
    claims: Option<&Claims<'_>>,
    roster: Option<&Roster<'_>>,
) -> Result<String, Refusal> {
    let mut array = String::from("[");
    for (backend, reply) in pages {
        let entries = reply.entries(list).unwrap_or_default();
        let roster = roster.filter(|_| backend.config.prefix.is_empty());
        let shown = decide::visible(exchange, backend, list, entries).await?;
        for (entry, _) in entries.iter().zip(shown).filter(|(_, shown)| *shown) {
            let name = &*entry.name.value;
            if claims.and_then(|claims| claims.lister(exchange, name)).is_none_or(|owner| owner == backend.index)
                && roster.is_none_or(|roster| roster.owner(name) == Ownership::Of(backend.index))
            {
                entry.write(backend.prefix(list.kind()), &mut array);
            }
        }
    }
    Ok(array + "]")
}

/// `is_whole` says that nothing was left out because of a failure.
fn other_fields(
    exchange: &Exchange,
    list: List,
    cursor: Option<&Cursor>,
    pages: &[(&Backend, Reply<'_>)],
    is_whole: bool,
) -> String {
    let mut fields = String::new();
    if let Some(next) = Cursor::after(exchange, list, cursor, pages) {
        fields += &format!(r#","nextCursor":{}"#, quote(&next));
    }
    if exchange.is_stateless() {
        let ttl = pages.iter().map(|(_, reply)| reply.ttl()).min().filter(|_| is_whole).unwrap_or(0);
        fields += &format!(r#","resultType":"complete","cacheScope":"private","ttlMs":{ttl}"#);
    }
    fields
}
