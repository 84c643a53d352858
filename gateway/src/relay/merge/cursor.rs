//! The cursor of a merged list, which holds the cursor of each backend that has more.

use std::collections::BTreeMap;

use aws_lc_rs::digest;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use foldhash::HashSet;
use http::StatusCode;
use memchr::memmem;
use serde::{Deserialize, Serialize};

use crate::{
    base::{
        Reason,
        refusal::{Refusal, code, result_json},
        seal::Purpose,
    },
    context::{RequestContext, Reservation},
    mcp::{Entry, List, Message, Reply},
    routing::Backend,
    upstream::{self, BackendReply, BackendRequest, EMPTY_CURSOR, Failure, MAX_PAGES, Paging, Topic},
};

/// The list's method, and a map. The map has each backend's cursor under its name, and the mark of its first item under
/// its name and a slash.
#[derive(Serialize, Deserialize)]
pub struct Cursor(String, BTreeMap<String, String>);

impl Cursor {
    /// The request's cursor, if it has one.
    pub fn open(context: &RequestContext, message: &Message<'_>, list: List) -> Result<Option<Self>, Refusal> {
        let Some(sealed) = message.params.string("cursor")? else { return Ok(None) };
        let opened = context.open::<Self>(Purpose::Cursor, &*sealed.value).filter(|it| it.0 == list.method());
        let invalid = || Refusal::new(StatusCode::OK, code::INVALID_PARAMS, Reason::InvalidCursor, "Invalid cursor");
        opened.map(Some).ok_or_else(invalid)
    }

    /// The sealed cursor of the page after these, unless they are the last.
    pub fn after(
        context: &RequestContext,
        list: List,
        earlier: Option<&Self>,
        pages: &[(&Backend, Reply<'_>)],
    ) -> Option<String> {
        let mut places = BTreeMap::new();
        for (backend, reply) in pages {
            let Some(next) = reply.next_cursor() else { continue };
            places.insert(backend.config.name.clone(), next.into());
            let first = earlier.and_then(|it| it.first_item(backend)).cloned();
            let first = first.or_else(|| reply.entries(list)?.first().map(mark));
            places.extend(first.map(|mark| (format!("{}/", backend.config.name), mark)));
        }
        (!places.is_empty()).then(|| context.seal(Purpose::Cursor, &Self(list.method().into(), places)))
    }

    /// As JSON text.
    pub fn of(&self, backend: &Backend) -> Option<&str> {
        self.1.get(&backend.config.name).map(String::as_str)
    }

    fn first_item(&self, backend: &Backend) -> Option<&String> {
        self.1.get(&format!("{}/", backend.config.name))
    }
}

/// A short stand-in for an item's name.
fn mark(entry: &Entry<'_>) -> String {
    let digest = digest::digest(&digest::SHA256, entry.name.value.as_bytes());
    BASE64_URL_SAFE_NO_PAD.encode(digest.as_ref().get(..9).unwrap_or_default())
}

/// A backend's next page. If its cursor is empty, the rest of the list is made part of it: only by comparing the pages
/// can the gateway tell a server that goes on from one that starts again.
pub async fn next_page(
    context: &RequestContext,
    message: &Message<'_>,
    backend: &Backend,
    list: List,
    cursor: Option<&Cursor>,
) -> Result<BackendReply, Failure> {
    let (limit, depth) = (context.limits().max_list_bytes, context.limits().max_json_depth);
    let ask = |at: Option<&str>| {
        upstream::ask_briefly(
            context,
            backend,
            Topic::List(list),
            BackendRequest::page(context, message, list, at),
            limit,
        )
    };
    let mut answer = ask(cursor.and_then(|it| it.of(backend))).await?;
    let has_empty_cursor = memmem::find(answer.text.as_bytes(), b"nextCursor").is_some()
        && Reply::parse(&answer.text, depth).is_ok_and(|reply| reply.next_cursor() == Some(EMPTY_CURSOR));
    if !has_empty_cursor {
        return Ok(answer);
    }

    let first_item = cursor.and_then(|it| it.first_item(backend));
    let (mut items, mut names, mut paging) = (String::from("["), HashSet::<Box<str>>::default(), Paging::default());
    let (mut ttl, mut reservation) = (u64::MAX, Reservation::for_reply());
    for _ in 0..MAX_PAGES {
        let reply = Reply::parse(&answer.text, depth).ok();
        let goes_on = match reply.as_ref().and_then(|reply| Some((reply, reply.entries(list)?))) {
            None if paging.may_be_over() => false,
            None => return Err(answer.failure(list.method())),
            Some((_, page)) if paging.may_be_over() && page.iter().any(|it| Some(&mark(it)) == first_item) => false,
            Some((reply, page)) => {
                let before = names.len();
                for entry in page.iter().filter(|entry| names.insert(entry.name.value.as_ref().into())) {
                    entry.write("", &mut items);
                }
                ttl = ttl.min(reply.ttl());
                paging.advance(reply.next_cursor(), page.len(), names.len() - before)
            }
        };
        if items.len() > limit {
            return Err(Failure::too_large(limit));
        }
        reservation.reserve(context, items.len()).await.map_err(|_| Failure::Overloaded)?;
        if !goes_on {
            let result = format!(r#"{{"{}":{items}],"ttlMs":{ttl}}}"#, list.key());
            return Ok(BackendReply { status: StatusCode::OK, text: result_json(None, &result), reservation });
        }
        answer = ask(paging.cursor()).await?;
    }
    Err(Failure::Unreadable(format!("its list is over the limit of {MAX_PAGES} pages")))
}
