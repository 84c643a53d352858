//! `initialize` and `server/discover`: one answer for all of a route's backends.

use http::{Method as HttpMethod, StatusCode};
use serde_json::{Map, Value, json};

use super::{as_sent, refused_revision};
use crate::{
    base::{
        Reason,
        json::{Edits, Object, quote},
        refusal::{Refusal, code, result_json},
        seal::{Affinity, Purpose},
    },
    context::{Merged, RequestContext, Session},
    filter,
    mcp::{Message, mirrored::MCP_SESSION},
    net::response::{Answer, json_response},
    routing::Backend,
    upstream::{self, BackendReply, BackendRequest, Failure, FanOut, MAX_ANSWER_BYTES, Topic},
};

/// The session id carries the client's parameters, and must fit in a header.
const MAX_PARAMS_BYTES: usize = 2048;
/// The most rounds of version negotiation. Each lowers the version, and there are three revisions with sessions.
const MAX_ROUNDS: usize = 3;

const MAX_VERSIONS: usize = 32;

type Fields = Map<String, Value>;

pub async fn initialize(context: &RequestContext, message: &Message<'_>) -> Answer {
    let mut request = as_sent(message);
    for _ in 0..MAX_ROUNDS {
        let greeting = upstream::fan_out(context, &context.route.backends, |backend| {
            let (own, index, request) = (context.clone(), backend.index, request.clone());
            let work = async move {
                upstream::start_session(&own, own.route.backends.get(index).ok_or(Failure::Gone)?, &request).await
            };
            upstream::briefly(context, backend, Topic::Handshake, work)
        });
        let greeted = greeting.await?;
        let (affinities, answers): (Vec<_>, Vec<_>) = greeted
            .answers
            .into_iter()
            .map(|(backend, (affinity, answer))| ((backend, affinity), (backend, answer)))
            .unzip();
        let refused = refused_revision(context, message, &answers);
        let results = results(context, answers, "initialize");
        let versions =
            results.iter().flat_map(|it| &it.answers).filter_map(|(_, it)| it.get("protocolVersion")?.as_str());
        let (lowest, highest) = (versions.clone().min().map(String::from), versions.max().map(String::from));
        if let (None, Ok(results), Some(version)) =
            (&refused, &results, lowest.as_deref().filter(|_| lowest == highest))
        {
            let joined =
                |(backend, _): &(&Backend, Affinity)| results.answers.iter().any(|(it, _)| it.index == backend.index);
            let affinities = affinities.into_iter().filter(joined).map(|(_, affinity)| affinity).collect();
            return begin(context, message, version, affinities, &results.answers);
        }
        futures_util::future::join_all(
            affinities.into_iter().map(|(it, affinity)| upstream::close_session(context, it, affinity)),
        )
        .await;
        if let Some(answer) = refused {
            return answer;
        }
        results?;
        let version = quote(&lowest.unwrap_or_default());
        let mut edits = Edits::new(message.text);
        edits.set(&message.params, &[("protocolVersion", &version)]);
        request = BackendRequest::new(HttpMethod::POST, edits.apply().unwrap_or_else(|| message.text.into()));
    }
    Err(Refusal::failed(StatusCode::BAD_GATEWAY, "The route's backends have no protocol version in common"))
}

fn begin(
    context: &RequestContext,
    message: &Message<'_>,
    version: &str,
    affinities: Vec<Affinity>,
    results: &[(&Backend, Fields)],
) -> Answer {
    let kept = |key| {
        let text = message.params.get(key).ok()?.filter(|text| text.len() <= MAX_PARAMS_BYTES / 2)?;
        serde_json::from_str::<Value>(text).ok()
    };
    let params = json!({
        "protocolVersion": version,
        "capabilities": kept("capabilities").unwrap_or_else(|| json!({})),
        "clientInfo": kept("clientInfo").unwrap_or_else(|| server_info(context)),
    });
    let session = Session { affinities, merged: Some(Merged { name: upstream::random_name(), params }) };
    let own = [("protocolVersion", version.into()), ("serverInfo", server_info(context))];
    let mut response = json_response(StatusCode::OK, describe(message, results, own));
    response
        .headers_mut()
        .extend(context.seal(Purpose::Session, &session).parse().ok().map(|id| (MCP_SESSION.clone(), id)));
    Ok(response)
}

pub async fn discover(context: &RequestContext, message: &Message<'_>) -> Answer {
    let request = as_sent(message);
    let ask = |backend| upstream::ask_briefly(context, backend, Topic::Handshake, request.clone(), MAX_ANSWER_BYTES);
    let asked = upstream::fan_out(context, &context.route.backends, ask).await?;
    if let Some(answer) = refused_revision(context, message, &asked.answers) {
        return answer;
    }
    let results = results(context, asked.answers, "server/discover")?.answers;
    let offered = |result: &Fields| {
        let versions = result.get("supportedVersions").and_then(Value::as_array).into_iter().flatten();
        versions.take(MAX_VERSIONS).cloned().collect::<Vec<_>>()
    };
    let mut common = results.first().map(|(_, result)| offered(result)).unwrap_or_default();
    common.retain(|version| results.iter().all(|(_, result)| offered(result).contains(version)));
    if common.is_empty() {
        let message = "The route's backends have no protocol version in common";
        return Err(Refusal::new(StatusCode::BAD_REQUEST, code::INVALID_REQUEST, Reason::UnsupportedVersion, message));
    }
    let own = [
        ("resultType", "complete".into()),
        ("supportedVersions", common.into()),
        ("ttlMs", 0.into()),
        ("cacheScope", "private".into()),
        ("_meta", json!({"io.modelcontextprotocol/serverInfo": server_info(context)})),
    ];
    Ok(json_response(StatusCode::OK, describe(message, &results, own)))
}

fn results<'a>(
    context: &RequestContext,
    answers: Vec<(&'a Backend, BackendReply)>,
    method: &str,
) -> Result<FanOut<'a, Fields>, Refusal> {
    let mut gathered = FanOut { answers: Vec::new(), missing: None };
    for (backend, answer) in answers {
        match answer.result() {
            Some(result) => gathered.answers.push((backend, result)),
            None => gathered.leave_out(context, backend, answer.failure(method)),
        }
    }
    gathered.unless_empty()
}

fn server_info(context: &RequestContext) -> Value {
    json!({"name": context.route.config.name, "version": env!("CARGO_PKG_VERSION")})
}

/// The reply: what any backend can do, and all their instructions.
fn describe<const N: usize>(message: &Message<'_>, results: &[(&Backend, Fields)], own: [(&str, Value); N]) -> String {
    // A backend that is away now may bring any of the three lists when it returns.
    let mut capabilities = json!({"tools": {}, "prompts": {}, "resources": {}});
    let mut instructions = Vec::new();
    for (backend, result) in results {
        if let Some(more) = result.get("capabilities") {
            unite(&mut capabilities, more);
        }
        if let Some(text) = result.get("instructions").and_then(Value::as_str) {
            let config = &backend.config;
            instructions.push(match config.prefix.as_str() {
                "" => format!("# {}\n\n{text}", config.name),
                prefix => format!("# {} (names start with {prefix:?})\n\n{text}", config.name),
            });
        }
    }
    let mut result: Fields = own.into_iter().map(|(key, value)| (key.into(), value)).collect();
    result.insert("capabilities".into(), capabilities);
    if !instructions.is_empty() {
        result.insert("instructions".into(), instructions.join("\n\n").into());
    }
    let text = Value::Object(result).to_string();
    let mut edits = Edits::new(&text);
    filter::advertise(&Object::parse(&text).and_then(|it| it.object("capabilities")).unwrap_or_default(), &mut edits);
    result_json(message.id, edits.apply().as_deref().unwrap_or(&text))
}

fn unite(ours: &mut Value, theirs: &Value) {
    match (ours, theirs) {
        (Value::Object(ours), Value::Object(theirs)) => {
            for (key, value) in theirs {
                unite(ours.entry(key).or_insert(Value::Null), value);
            }
        }
        (ours @ (Value::Null | Value::Bool(false)), theirs) if !theirs.is_null() => *ours = theirs.clone(),
        _ => {}
    }
}
