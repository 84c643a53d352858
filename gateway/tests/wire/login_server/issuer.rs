//! A strict OpenID issuer with one client. Tests change its behaviour through its state.

use std::{collections::HashMap, sync::Arc};

use parking_lot::{Mutex, MutexGuard};

use super::world::{Fields, challenge, fields, query, with_query};
use crate::support::*;

/// `gateway:s3cret`.
const BASIC: &str = "Basic Z2F0ZXdheTpzM2NyZXQ=";

#[derive(Default)]
pub struct State {
    /// These replace the ID token's claims, the token response's fields and the discovery document's. Null removes one.
    pub claims: Value,
    pub answer: Value,
    pub document: Value,
    pub signer: Option<Signer>,
    /// The token endpoint answers with this status and error.
    pub failure: Option<(u16, &'static str)>,
    pub delay: f64,
    /// The authorization request behind each code and refresh token that has not been used.
    logins: HashMap<String, Fields>,
    issued: usize,
}

pub struct MockIssuer {
    pub server: Server,
    state: Arc<Mutex<State>>,
}

impl MockIssuer {
    pub async fn start() -> Self {
        let (server, state) = (Server::start(mcp).await, Arc::<Mutex<State>>::default());
        let (name, shared) = (server.url(""), state.clone());
        server.script(move |seen| answer(&name, &mut shared.lock(), seen));
        Self { server, state }
    }

    pub fn name(&self) -> String {
        self.server.url("")
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    /// Logs a browser in without asking, as an issuer does that knows it. Returns where it sends the browser.
    pub fn authorize(&self, url: &str) -> String {
        assert!(url.starts_with(&self.server.url("/authorize?")), "{url}");
        let (request, code) = (query(url), format!("issuer-code-{}", fastrand::u64(..)));
        self.state().logins.insert(code.clone(), request.clone());
        with_query(&request["redirect_uri"], &[("code", &code), ("state", &request["state"]), ("iss", &self.name())])
    }

    /// The forms that the token endpoint has got since the last look.
    pub fn token_requests(&self) -> Vec<Fields> {
        self.server.take().iter().filter(|seen| seen.target == "/token").map(|seen| fields(&seen.text)).collect()
    }
}

fn answer(name: &str, state: &mut State, seen: &Seen) -> Answer {
    let document = json!({
        "issuer": name,
        "jwks_uri": format!("{name}/keys"),
        "authorization_endpoint": format!("{name}/authorize"),
        "token_endpoint": format!("{name}/token"),
        "authorization_response_iss_parameter_supported": true,
    });
    match seen.target.as_str() {
        "/.well-known/openid-configuration" => Answer::json(changed(document, &state.document)),
        "/keys" => Answer::json(KEY.jwks()),
        "/token" => match tokens(name, state, seen) {
            Ok(tokens) => Answer::json(tokens).after(state.delay),
            Err((status, error)) => Answer::json(json!({"error": error})).status(status),
        },
        _ => Answer::empty(404),
    }
}

fn tokens(name: &str, state: &mut State, seen: &Seen) -> Result<Value, (u16, &'static str)> {
    let form = fields(&seen.text);
    state.failure.map_or(Ok(()), Err)?;
    if seen.header("authorization") != Some(BASIC) && form.get("client_secret").is_none_or(|it| it != "s3cret") {
        return Err((401, "invalid_client"));
    }
    let presented = form.get("code").or(form.get("refresh_token")).unwrap();
    let request = state.logins.remove(presented).ok_or((400, "invalid_grant"))?;
    let is_code = form["grant_type"] == "authorization_code";
    if is_code
        && (challenge(&form["code_verifier"]) != request["code_challenge"]
            || form["redirect_uri"] != request["redirect_uri"])
    {
        return Err((400, "invalid_grant"));
    }
    state.issued += 1;
    let claims = json!({
        "iss": name, "aud": "gateway", "azp": "gateway", "sub": "alice", "groups": ["dev"], "iat": now(),
        "exp": now() + 300, "nonce": is_code.then(|| request.get("nonce")),
    });
    let scopes: Vec<_> = request["scope"].split(' ').filter(|scope| *scope != "never-granted").collect();
    let refresh_token = format!("issuer-refresh-{}", state.issued);
    let tokens = json!({
        "token_type": "Bearer",
        "access_token": format!("issuer-access-{}", state.issued),
        "expires_in": 600,
        "refresh_token": refresh_token,
        "id_token": state.signer.as_ref().unwrap_or(&KEY).sign(&changed(claims, &state.claims)),
        "scope": scopes.join(" "),
    });
    state.logins.insert(refresh_token, request);
    Ok(changed(tokens, &state.answer))
}

fn changed(mut value: Value, changes: &Value) -> Value {
    let fields = value.as_object_mut().unwrap();
    fields.extend(changes.as_object().cloned().unwrap_or_default());
    fields.retain(|_, value| !value.is_null());
    value
}
