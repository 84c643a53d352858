//! `initialize` and `server/discover`: one answer for all of a route's backends.

use http::{Method as HttpMethod, StatusCode};
use serde_json::{Map, Value, json};

use super::{Gathered, MAX_ANSWER_BYTES, as_sent, each, refused_revision, rejoin};
use crate::{
    exchange::Exchange,
    filter,
    forward::{self, Answered, Backend, Failure, Outgoing, Topic},
    json::{Edits, Object, quote},
    parse::{Message, mirrored::MCP_SESSION},
    pipeline::Answer,
    refusal::{Refusal, code, json_response, result_json},
    seal::{Link, Purpose},
    session::{Merged, Session},
};

/// The session id carries the client's parameters, and must fit in a header.
const MAX_PARAMS_BYTES: usize = 2048;
/// Each round lowers the version, and there are three revisions with sessions.
const MAX_ROUNDS: usize = 3;

const MAX_VERSIONS: usize = 32;

type Fields = Map<String, Value>;

pub async fn initialize(exchange: &Exchange, message: &Message<'_>) -> Answer {
    let mut request = as_sent(message);
    for _ in 0..MAX_ROUNDS {
        let greeting = each(exchange, &exchange.route.backends, |backend| {
            let (own, index, request) = (exchange.clone(), backend.index, request.clone());
            let work = async move { greet(&own, own.route.backends.get(index).ok_or(Failure::Gone)?, &request).await };
            forward::briefly(exchange, backend, Topic::Handshake, work)
        });
        let greeted = greeting.await?;
        let (links, answers): (Vec<_>, Vec<_>) =
            greeted.answers.into_iter().map(|(backend, (link, answer))| ((backend, link), (backend, answer))).unzip();
        let refused = refused_revision(exchange, message, &answers);
        let results = results(exchange, answers, "initialize");
        let versions =
            results.iter().flat_map(|it| &it.answers).filter_map(|(_, it)| it.get("protocolVersion")?.as_str());
        let (lowest, highest) = (versions.clone().min().map(String::from), versions.max().map(String::from));
        if let (None, Ok(results), Some(version)) =
            (&refused, &results, lowest.as_deref().filter(|_| lowest == highest))
        {
            let joined =
                |(backend, _): &(&Backend, Link)| results.answers.iter().any(|(it, _)| it.index == backend.index);
            let links = links.into_iter().filter(joined).map(|(_, link)| link).collect();
            return begin(exchange, message, version, links, &results.answers);
        }
        futures_util::future::join_all(links.into_iter().map(|(it, link)| rejoin::hang_up(exchange, it, link))).await;
        if let Some(answer) = refused {
            return answer;
        }
        results?;
        let version = quote(&lowest.unwrap_or_default());
        let mut edits = Edits::new(message.text);
        edits.set(&message.params, &[("protocolVersion", &version)]);
        request = Outgoing::new(HttpMethod::POST, edits.apply().unwrap_or_else(|| message.text.into()));
    }
    Err(Refusal::failed(StatusCode::BAD_GATEWAY, "The route's backends have no protocol version in common"))
}

/// Sends `initialize` to any of a backend's pods.
pub async fn greet(exchange: &Exchange, backend: &Backend, request: &Outgoing) -> Result<(Link, Answered), Failure> {
    let mut link = backend.any_pod();
    let round_trip = async {
        let response = backend.send(exchange, &mut link, request).await?;
        Answered::read(exchange, backend, &link, response, MAX_ANSWER_BYTES).await
    };
    let answer = backend.in_time(exchange, round_trip).await?;
    // Without a session, any pod will do next time too.
    link.endpoint = link.endpoint.filter(|_| link.session.is_some());
    Ok((link, answer))
}

fn begin(
    exchange: &Exchange,
    message: &Message<'_>,
    version: &str,
    links: Vec<Link>,
    results: &[(&Backend, Fields)],
) -> Answer {
    let kept = |key| {
        let text = message.params.get(key).ok()?.filter(|text| text.len() <= MAX_PARAMS_BYTES / 2)?;
        serde_json::from_str::<Value>(text).ok()
    };
    let params = json!({
        "protocolVersion": version,
        "capabilities": kept("capabilities").unwrap_or_else(|| json!({})),
        "clientInfo": kept("clientInfo").unwrap_or_else(|| server_info(exchange)),
    });
    let session = Session { links, merged: Some(Merged { name: forward::random_name(), params }) };
    let own = [("protocolVersion", version.into()), ("serverInfo", server_info(exchange))];
    let mut response = json_response(StatusCode::OK, describe(message, results, own));
    response
        .headers_mut()
        .extend(exchange.seal(Purpose::Session, &session).parse().ok().map(|id| (MCP_SESSION.clone(), id)));
    Ok(response)
}

pub async fn discover(exchange: &Exchange, message: &Message<'_>) -> Answer {
    let request = as_sent(message);
    let ask = |backend| forward::ask_briefly(exchange, backend, Topic::Handshake, request.clone(), MAX_ANSWER_BYTES);
    let asked = each(exchange, &exchange.route.backends, ask).await?;
    if let Some(answer) = refused_revision(exchange, message, &asked.answers) {
        return answer;
    }
    let results = results(exchange, asked.answers, "server/discover")?.answers;
    let offered = |result: &Fields| {
        let versions = result.get("supportedVersions").and_then(Value::as_array).into_iter().flatten();
        versions.take(MAX_VERSIONS).cloned().collect::<Vec<_>>()
    };
    let mut common = results.first().map(|(_, result)| offered(result)).unwrap_or_default();
    common.retain(|version| results.iter().all(|(_, result)| offered(result).contains(version)));
    if common.is_empty() {
        let message = "The route's backends have no protocol version in common";
        return Err(Refusal::new(StatusCode::BAD_REQUEST, code::INVALID_REQUEST, "unsupported_version", message));
    }
    let own = [
        ("resultType", "complete".into()),
        ("supportedVersions", common.into()),
        ("ttlMs", 0.into()),
        ("cacheScope", "private".into()),
        ("_meta", json!({"io.modelcontextprotocol/serverInfo": server_info(exchange)})),
    ];
    Ok(json_response(StatusCode::OK, describe(message, &results, own)))
}

fn results<'a>(
    exchange: &Exchange,
    answers: Vec<(&'a Backend, Answered)>,
    method: &str,
) -> Result<Gathered<'a, Fields>, Refusal> {
    let mut gathered = Gathered { answers: Vec::new(), missing: None };
    for (backend, answer) in answers {
        match answer.result() {
            Some(result) => gathered.answers.push((backend, result)),
            None => gathered.leave_out(exchange, backend, answer.failure(method)),
        }
    }
    gathered.unless_empty()
}

fn server_info(exchange: &Exchange) -> Value {
    json!({"name": exchange.route.config.name, "version": env!("CARGO_PKG_VERSION")})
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
