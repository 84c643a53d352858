//! The MCP server that takes a backend's place for a caller who has not connected an account. Its one tool is `connect`.
//!
//! Its answers go the same way as a backend's, so prefixes, filters and policies apply to them as to any other.

use http::{Method as HttpMethod, Response, StatusCode};
use mcpgate_login::{AccountError, Slot};
use mcpgate_policy::{Kind, config::OAuth};
use serde_json::{Value, json};

use crate::{
    base::{
        json::{Object, quote},
        refusal::{code, result_json},
    },
    context::RequestContext,
    mcp::{List, Method, mirrored::STATELESS_REVISION},
    net::{
        body::Body,
        response::{empty_response, json_response},
    },
    routing::Backend,
    upstream::{BackendRequest, Failure},
};

const NEWEST_WITH_SESSIONS: &str = "2025-11-25";
const REVISIONS: [&str; 5] = [STATELESS_REVISION, NEWEST_WITH_SESSIONS, "2025-06-18", "2025-03-26", "2024-11-05"];

/// `slot` is absent for a caller who cannot connect.
pub fn answer(
    context: &RequestContext,
    backend: &Backend,
    slot: Option<&Slot>,
    request: &BackendRequest,
) -> Result<Response<Body>, Failure> {
    if request.method != HttpMethod::POST {
        return Ok(empty_response(StatusCode::METHOD_NOT_ALLOWED));
    }
    let message = Object::parse(str::from_utf8(&request.body).unwrap_or_default())?;
    let Some((id, method)) = message.present("id")?.zip(message.string("method")?) else {
        return Ok(empty_response(StatusCode::ACCEPTED));
    };
    let params = message.object("params").unwrap_or_default();
    let is = |key: &str, value: &str| params.string(key).ok().flatten().is_some_and(|text| text.value == value);
    let (name, is_stateless) = (&backend.config.name, context.is_stateless());
    let mut result = match (Method::named(&method.value), slot) {
        (Method::Initialize, _) => {
            let asked = REVISIONS.into_iter().skip(1).find(|revision| is("protocolVersion", revision));
            json!({"protocolVersion": asked.unwrap_or(NEWEST_WITH_SESSIONS), "capabilities": {"tools": {}}})
        }
        (Method::Discover, _) => json!({"supportedVersions": REVISIONS, "capabilities": {"tools": {}}}),
        (Method::Ping | Method::SetLevel, _) => json!({}),
        (Method::List(List::Tools), Some(_)) => json!({"tools": [tool(name)]}),
        (Method::List(list), _) => json!({list.key(): []}),
        // The policies have allowed this call, so the caller has a use for the link whichever tool it names.
        (Method::Use(Kind::Tool), Some(slot)) => link(context, name, slot, is("name", OAuth::CONNECT_TOOL))?,
        (method, _) => {
            let text = match slot {
                Some(_) => {
                    let tool = format!("{}{}", backend.config.prefix, OAuth::CONNECT_TOOL);
                    format!("The backend {name} needs your own account: call the tool {tool} first")
                }
                None => {
                    format!("The backend {name} needs your own account, and callers from your issuer cannot have one")
                }
            };
            let code = match method {
                Method::Use(Kind::Resource) if !is_stateless => code::RESOURCE_NOT_FOUND,
                _ => code::INVALID_PARAMS,
            };
            let error =
                format!(r#"{{"jsonrpc":"2.0","id":{id},"error":{{"code":{code},"message":{}}}}}"#, quote(&text));
            return Ok(json_response(StatusCode::OK, error));
        }
    };
    if let Some(fields) = result.as_object_mut().filter(|_| is_stateless) {
        fields.insert("resultType".into(), "complete".into());
    }
    Ok(json_response(StatusCode::OK, result_json(Some(id), &result.to_string())))
}

/// It only gives a link, so it is read-only, and a rule with `modes: [read]` covers it.
fn tool(backend: &str) -> Value {
    let description = format!(
        "Gives a link with which the user connects their own account at {backend}. Its tools are listed after that."
    );
    json!({
        "name": OAuth::CONNECT_TOOL,
        "description": description,
        "inputSchema": {"type": "object", "properties": {}},
        "annotations": {"readOnlyHint": true, "openWorldHint": false},
    })
}

fn link(context: &RequestContext, backend: &str, slot: &Slot, was_asked_for: bool) -> Result<Value, Failure> {
    let (server, login) = context.gateway().login.as_ref().zip(context.route.login.as_ref()).ok_or(Failure::Gone)?;
    let url = server.connect_link(&login.route, slot).map_err(AccountError::from)?;
    let start = if was_asked_for { "" } else { "The tool did not run. " };
    let text =
        format!("{start}Ask the user to open this link in a browser, to connect their account at {backend}: {url}");
    Ok(json!({
        "content": [{"type": "text", "text": text}],
        "isError": !was_asked_for,
        "_meta": {"mcpgate.dev/connect": {"url": url}},
    }))
}
