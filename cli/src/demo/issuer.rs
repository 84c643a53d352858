//! A sample OpenID issuer on loopback. It asks for no password: whoever opens its page picks who to be.

use std::{collections::HashMap, sync::Arc};

use http::{Request, Response, StatusCode, header};
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use super::{CALLERS, servers};
use crate::signer::Signer;

const ID_TOKEN_SECONDS: u32 = 3600;

type Parameters = HashMap<String, String>;

/// Returns its URL.
pub async fn start(signer: Arc<Signer>) -> std::io::Result<String> {
    servers::spawn(move |origin, request| answer(&signer, origin, request)).await
}

fn answer(signer: &Signer, origin: &str, request: &Request<bytes::Bytes>) -> Response<String> {
    let parse = |text: &[u8]| form_urlencoded::parse(text).into_owned().collect::<Parameters>();
    let reply = match request.uri().path() {
        "/.well-known/openid-configuration" => Ok(json!({
            "issuer": origin,
            "jwks_uri": format!("{origin}/keys"),
            "authorization_endpoint": format!("{origin}/authorize"),
            "token_endpoint": format!("{origin}/token"),
        })),
        "/keys" => Ok(signer.jwks()),
        "/authorize" => match page(&parse(request.uri().query().unwrap_or_default().as_bytes())) {
            Some(page) => return page,
            None => Err(StatusCode::BAD_REQUEST),
        },
        "/token" => tokens(signer, origin, &parse(request.body())).ok_or(StatusCode::BAD_REQUEST),
        _ => Err(StatusCode::NOT_FOUND),
    };
    servers::respond(reply)
}

/// A link back to the gateway for each person. The code is the person's name and the nonce, so nothing is kept.
fn page(query: &Parameters) -> Option<Response<String>> {
    let callback = Url::parse(query.get("redirect_uri")?).ok();
    let callback = callback.filter(|url| url.scheme() == "http" && url.host_str() == Some("127.0.0.1"))?;
    let mut html = String::from("<!doctype html><title>Demo issuer</title><h1>Demo issuer</h1>\n");
    for (name, group) in CALLERS {
        let code = format!("{name}.{}", query.get("nonce")?);
        let back = Url::parse_with_params(callback.as_str(), [("code", &code), ("state", query.get("state")?)]).ok()?;
        let back = back.as_str().replace('"', "%22");
        html += &format!("<p><a href=\"{back}\">Log in as {name}</a> (group {group})\n");
    }
    Response::builder().header(header::CONTENT_TYPE, "text/html; charset=utf-8").body(html).ok()
}

fn tokens(signer: &Signer, origin: &str, form: &Parameters) -> Option<Value> {
    let grant = form.get("code").or(form.get("refresh_token"))?;
    let (name, nonce) = grant.split_once('.')?;
    let (_, group) = CALLERS.into_iter().find(|(known, _)| *known == name)?;
    let claims = json!({"iss": origin, "aud": form.get("client_id")?, "sub": name, "groups": [group], "nonce": nonce});
    let id_token = signer.sign(serde_json::from_value(claims).ok()?, ID_TOKEN_SECONDS).ok()?;
    Some(json!({"token_type": "Bearer", "access_token": name, "refresh_token": grant, "id_token": id_token}))
}
