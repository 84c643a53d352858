//! Merged lists. A page holds one page of each backend, in the route's order, and its cursor holds all of theirs.

use std::collections::BTreeMap;

use http::StatusCode;

use super::{Gathered, each, owner::Claims, refused_revision};
use crate::{
    catalogue::{self, Age},
    decide,
    exchange::Exchange,
    filter::Reply,
    forward::{self, Answered, Backend, Failure, Outgoing},
    json::quote,
    parse::{List, Message},
    pipeline::Answer,
    refusal::{Refusal, code, json_response, result_json},
    seal::Purpose,
};

/// The list's method, and the cursor of each backend that has more.
type Cursor = (String, BTreeMap<String, String>);

pub async fn page(exchange: &Exchange, message: &Message<'_>, list: List) -> Answer {
    let cursors = match message.params.string("cursor")? {
        None => None,
        Some(cursor) => {
            let opened = exchange.open::<Cursor>(Purpose::Cursor, &*cursor.value).filter(|(of, _)| of == list.method());
            let invalid = || Refusal::new(StatusCode::OK, code::INVALID_PARAMS, "invalid_cursor", "Invalid cursor");
            Some(opened.ok_or_else(invalid)?.1)
        }
    };
    let cursor = |backend: &Backend| cursors.as_ref().map(|cursors| cursors.get(&backend.config.name));
    let backends: Vec<_> = exchange.route.backends.iter().filter(|backend| cursor(backend) != Some(None)).collect();
    let asked = each(exchange, backends, |backend| {
        let request = Outgoing::page(exchange, message, list, cursor(backend).flatten().map(String::as_str));
        async move { forward::ask(exchange, backend, &request, exchange.limits().max_list_bytes).await }
    });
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
    let claims = claims(exchange, message, list, &pages.answers, cursors.is_some()).await?;
    let items = items(exchange, message, list, &pages.answers, claims.as_ref()).await?;
    let result = format!(r#"{{"{}":{items}{}}}"#, list.key(), other_fields(exchange, list, &pages));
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

async fn items(
    exchange: &Exchange,
    message: &Message<'_>,
    list: List,
    pages: &[(&Backend, Reply<'_>)],
    claims: Option<&Claims<'_>>,
) -> Result<String, Refusal> {
    let (mut array, client) = (String::from("["), message.about_client());
    for (backend, reply) in pages {
        let entries = reply.entries(list).unwrap_or_default();
        if list == List::Tools {
            catalogue::reconcile(exchange, &client, backend, entries);
        }
        let shown = decide::visible(exchange, backend, list, entries).await?;
        for (entry, _) in entries.iter().zip(shown).filter(|(_, shown)| *shown) {
            let owner = claims.and_then(|claims| claims.lister(exchange, &entry.name.value));
            if owner.is_none_or(|owner| owner == backend.index) {
                entry.write(backend.prefix(list.kind()), &mut array);
            }
        }
    }
    Ok(array + "]")
}

fn other_fields(exchange: &Exchange, list: List, pages: &Gathered<'_, Reply<'_>>) -> String {
    let mut fields = String::new();
    let more =
        pages.answers.iter().filter_map(|(it, reply)| Some((it.config.name.clone(), reply.next_cursor()?.into())));
    let cursor: Cursor = (list.method().into(), more.collect());
    if !cursor.1.is_empty() {
        fields += &format!(r#","nextCursor":{}"#, quote(&exchange.seal(Purpose::Cursor, &cursor)));
    }
    if exchange.is_stateless() {
        let ttl = |reply: &Reply<'_>| reply.result.as_ref()?.get("ttlMs").ok()??.parse::<u64>().ok();
        let shortest = pages.answers.iter().map(|(_, reply)| ttl(reply).unwrap_or(0)).min();
        let ttl = shortest.filter(|_| pages.missing.is_none()).unwrap_or(0);
        fields += &format!(r#","resultType":"complete","cacheScope":"private","ttlMs":{ttl}"#);
    }
    fields
}
