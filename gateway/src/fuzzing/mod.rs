//! What must hold of the gateway's parsers on any input. The fuzz targets call these checks, and so do the seeded
//! tests. Each panics when it does not hold, and returns whether the input got far enough to be compared.
#![allow(clippy::unwrap_used, clippy::indexing_slicing, clippy::panic, clippy::expect_used)]

#[cfg(test)]
mod seeded;

use std::sync::LazyLock;

use bytes::Bytes;
use mcpgate_policy::Kind;
use serde::de::IgnoredAny;
use serde_json::Value;

use crate::{
    base::{
        json::{self, Edits, Reader},
        seal::{Affinity, Keyring, Owner, Purpose, RoutedId},
        sse::{Event, Splitter},
    },
    filter::Guard,
    mcp::{List, Message, Method, Reply},
};

/// The reader accepts what serde_json does, and a message that passes means the same to a parser that ignores case.
pub fn envelope(data: &[u8]) -> bool {
    if let Ok(text) = str::from_utf8(data) {
        let mut reader = Reader::new(text, json::MAX_DEPTH);
        let ours = reader.skip().and_then(|()| reader.finish());
        if !matches!(ours, Err(json::Error::TooDeep(_))) {
            assert_eq!(ours.is_ok(), serde_json::from_str::<IgnoredAny>(text).is_ok());
        }
    }
    let (Ok(message), Ok(tree)) = (Message::parse(data, 128), serde_json::from_slice::<Value>(data)) else {
        return false;
    };
    assert_eq!(message.method_name.as_deref(), careless(&tree, &["method"]).as_str());
    let path: &[_] = match message.method {
        Method::Use(Kind::Resource) | Method::Subscription => &["params", "uri"],
        Method::Use(_) => &["params", "name"],
        Method::Complete if message.items[0].kind == Kind::Prompt => &["params", "ref", "name"],
        Method::Complete => &["params", "ref", "uri"],
        Method::Listen => &["params", "notifications", "resourceSubscriptions"],
        Method::Task => &["params", "taskId"],
        _ => return true,
    };
    let theirs = careless(&tree, path);
    let theirs: Vec<_> = theirs.as_array().map_or_else(|| vec![theirs], |names| names.iter().collect());
    let tasks = message.tasks.iter().filter(|_| message.method == Method::Task);
    let ours: Vec<_> = message.items.iter().map(|item| &item.name).chain(tasks).map(|name| &*name.value).collect();
    assert_eq!(ours, theirs.iter().filter_map(|name| name.as_str()).collect::<Vec<_>>());
    if let Method::Use(Kind::Tool | Kind::Prompt) = message.method {
        let arguments: Value = serde_json::from_str(message.items[0].arguments_text().unwrap_or("null")).unwrap();
        assert_eq!(&arguments, careless(&tree, &["params", "arguments"]));
    }
    true
}

/// Finds keys as Go's encoding/json does: in any case, and the last one wins.
fn careless<'a>(tree: &'a Value, path: &[&str]) -> &'a Value {
    let fold = |key: &str| key.replace('\u{17f}', "s").replace('\u{212a}', "k").to_ascii_lowercase();
    path.iter().fold(tree, |value, name| {
        let mut members = value.as_object().into_iter().flatten();
        members.rfind(|(key, _)| fold(key) == fold(name)).map_or(&Value::Null, |(_, value)| value)
    })
}

/// After filtering, serde_json finds only the items that were kept, and everything else as it was.
pub fn list(data: &[u8]) -> bool {
    let pass = |size: usize| {
        let mut guard = Guard::new(true);
        let parts: Result<Vec<_>, _> =
            data.chunks(size).map(|chunk| guard.pass(Bytes::copy_from_slice(chunk))).collect();
        parts.ok().map(|parts| parts.concat())
    };
    let guarded = pass(data.len().max(1));
    assert_eq!(guarded, pass(1));

    let Ok(text) = str::from_utf8(data) else { return false };
    let (Ok(reply), Ok(mut tree)) = (Reply::parse(text, 128), serde_json::from_str::<Value>(text)) else {
        return false;
    };
    let plainly_a_list =
        !text.contains('\\') && !["content", "messages", "Content"].iter().any(|key| text.contains(key));
    assert!(!(plainly_a_list && tree["result"]["tools"].is_array() && guarded.is_some()));

    let keeps = |name: &str| name.len().is_multiple_of(2);
    let (mut cut, mut rewritten) = (Edits::new(text), Edits::new(text));
    for listing in &reply.listings {
        let kept = || listing.entries.iter().flatten().filter(|it| keeps(&it.name.value));
        listing.keep(kept(), "p\"", &mut cut);
        let mut array = String::from("[");
        kept().for_each(|it| it.write("p\"", &mut array));
        rewritten.replace(listing.text, array + "]");
    }
    let edited = cut.apply();
    assert_eq!(edited, rewritten.apply());
    let mut filtered: Value = serde_json::from_str(edited.as_deref().unwrap_or(text)).unwrap();
    for (key, value) in filtered.get_mut("result").and_then(Value::as_object_mut).into_iter().flatten() {
        let Some(list) = List::with_key(key) else { continue };
        let before = tree["result"][key].take();
        for mut item in serde_json::from_value::<Vec<Value>>(value.take()).unwrap() {
            let name = careless(&item, &[list.name_key()]).as_str().unwrap().strip_prefix("p\"").unwrap().to_owned();
            assert!(keeps(&name));
            item[list.name_key()] = name.into();
            assert!(before.as_array().unwrap().contains(&item));
        }
    }
    assert_eq!(filtered, tree);
    !reply.listings.is_empty()
}

/// However a stream is chunked, no byte is lost, and its events are those that the standard's algorithm finds.
pub fn sse(data: &[u8]) -> bool {
    let Some((&size, stream)) = data.split_first() else { return false };
    let (mut splitter, mut pieces) = (Splitter::default(), Vec::new());
    for chunk in stream.chunks(usize::from(size % 16) + 1) {
        splitter.push(Bytes::copy_from_slice(chunk));
        pieces.extend(std::iter::from_fn(|| splitter.next_event()));
    }
    assert_eq!([pieces.concat(), splitter.take().into()].concat(), stream);

    // A byte-order mark after the start is taken for one too. That reads more than a client would, which is safe.
    let Some(text) = str::from_utf8(stream).ok().filter(|text| !text.contains('\u{feff}')) else { return false };
    let (mut expected, mut lines) = (Vec::new(), Vec::new());
    let plain = text.replace("\r\n", "\n").replace('\r', "\n");
    for line in plain.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')) {
        match line.split_once(':').unwrap_or((line, "")) {
            ("data", value) => lines.push(value.strip_prefix(' ').unwrap_or(value)),
            _ if line.is_empty() && !lines.is_empty() => {
                expected.push(std::mem::take(&mut lines).join("\n").into_bytes())
            }
            _ => {}
        }
    }
    let events: Vec<_> = pieces.iter().map(|piece| Event::parse(piece)).collect();
    assert_eq!(events.iter().filter_map(|event| event.data.as_deref()).collect::<Vec<_>>(), expected);
    for event in &events {
        let written = event.write();
        let again = Event::parse(&written);
        let unbroken = |event: &Event<'_>| {
            event.data.iter().flat_map(|data| data.to_vec()).filter(|&it| it != b'\n').collect::<Vec<_>>()
        };
        assert_eq!((&again.id, unbroken(&again), again.foreign), (&event.id, unbroken(event), false));
    }
    !expected.is_empty()
}

/// What was sealed opens, and nothing else does.
pub fn session(data: &[u8]) -> bool {
    static KEYS: LazyLock<Keyring> = LazyLock::new(|| Keyring::new([b"new".as_slice(), b"old"]).unwrap());
    let text = String::from_utf8_lossy(data);
    let (issuer, subject) = text.split_once('|').unwrap_or((&text, ""));
    let owner = Owner { route: "team/route", issuer, subject };
    let open = |owner, id: &[u8]| KEYS.open::<RoutedId>(Purpose::Session, owner, id);
    assert!(open(owner, data).is_none());

    let affinity = Affinity {
        backend: issuer.into(),
        endpoint: subject.parse().ok(),
        session: Some(text.to_string()),
        cookies: None,
        account: None,
    };
    let mut id = KEYS.seal(Purpose::Session, owner, &RoutedId(affinity.clone(), subject)).into_bytes();
    assert!(open(owner, &id).is_some_and(|routed| routed.0 == affinity && routed.1 == subject));
    assert!(issuer == subject || open(Owner { issuer: subject, subject: issuer, ..owner }, &id).is_none());
    let [.., place, change] = data else { return false };
    let at = id.len() - 1 - usize::from(*place) % id.len();
    id[at] ^= change | 1;
    assert!(open(owner, &id).is_none());
    true
}
