//! The `Mcp-*` headers that mirror the body (2026-07-28, Streamable HTTP, "Request Metadata"). Something behind the
//! gateway may trust them, so they must say what the body says.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::{Message, PROTOCOL_VERSION};
use crate::base::{
    Reason,
    refusal::{Refusal, code},
};

pub static MCP_METHOD: HeaderName = HeaderName::from_static("mcp-method");
pub static MCP_NAME: HeaderName = HeaderName::from_static("mcp-name");
pub static MCP_VERSION: HeaderName = HeaderName::from_static("mcp-protocol-version");
pub static MCP_SESSION: HeaderName = HeaderName::from_static("mcp-session-id");
pub static LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");

/// The first revision without sessions. Revisions are dates, and sort as text.
pub const STATELESS_REVISION: &str = "2026-07-28";

pub fn is_stateless(headers: &HeaderMap) -> bool {
    headers.get(&MCP_VERSION).is_some_and(|version| version.as_bytes() >= STATELESS_REVISION.as_bytes())
}

pub fn check(headers: &HeaderMap, message: &Message<'_>) -> Result<(), Refusal> {
    let differs = |header: &str| {
        let message = format!("Header mismatch: {header} differs from the body");
        Err(Refusal::new(StatusCode::BAD_REQUEST, code::HEADER_MISMATCH, Reason::HeaderMismatch, message))
    };
    if let Some(method) = headers.get(&MCP_METHOD)
        && Some(method.as_bytes()) != message.method_name.as_deref().map(str::as_bytes)
    {
        return differs("Mcp-Method");
    }
    if let Some(header) = headers.get(&MCP_NAME) {
        let named = match message.items.first().map(|item| &item.name).or(message.tasks.first()) {
            Some(name) => Some(name.clone()),
            None => message.params.string("name")?.or(message.params.string("uri")?),
        };
        if named.is_none_or(|name| decode(header).as_deref() != Some(name.value.as_bytes())) {
            return differs("Mcp-Name");
        }
    }
    if let (Some(header), Ok(Some(version))) = (headers.get(&MCP_VERSION), message.meta.string(PROTOCOL_VERSION))
        && header.as_bytes() != version.value.as_bytes()
    {
        return differs("MCP-Protocol-Version");
    }
    Ok(())
}

fn decode(value: &HeaderValue) -> Option<Cow<'_, [u8]>> {
    let value = value.to_str().ok()?;
    match wrapped(value) {
        Some(encoded) => BASE64_STANDARD.decode(encoded).ok().map(Cow::Owned),
        None => Some(value.as_bytes().into()),
    }
}

/// Any text as a header value: itself if that is safe, else `=?base64?…?=`.
pub fn encode(text: &str) -> HeaderValue {
    let plain =
        text.bytes().all(|byte| (b' '..=b'~').contains(&byte)) && text.trim() == text && wrapped(text).is_none();
    let value = if plain { text.to_owned() } else { format!("=?base64?{}?=", BASE64_STANDARD.encode(text)) };
    value.try_into().unwrap_or(HeaderValue::from_static(""))
}

fn wrapped(value: &str) -> Option<&str> {
    value.strip_prefix("=?base64?")?.strip_suffix("?=")
}
