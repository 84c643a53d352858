//! Logging in at the gateway, as an MCP client and a person's browser would together.

use std::net::SocketAddr;

use anyhow::{Context, ensure};
use aws_lc_rs::{digest, rand};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::{Response, header};
use serde_json::{Value, json};
use url::{Url, form_urlencoded};

use super::client;

/// Nothing listens there: the code is read from the redirect.
const REDIRECT_URI: &str = "http://127.0.0.1/callback";
const FORM: &str = "application/x-www-form-urlencoded";

/// Returns the access token that the gateway issues for this person.
pub async fn log_in(gateway: SocketAddr, person: &str) -> anyhow::Result<String> {
    let mut browser = Browser::default();
    let metadata = browser.get(&format!("http://{gateway}/.well-known/oauth-authorization-server/mcp")).await?;
    let client = json!({"client_name": "Demo client", "redirect_uris": [REDIRECT_URI]}).to_string();
    let registered = browser.post(&field(&metadata, "registration_endpoint")?, "application/json", client).await?;
    let client_id = field(&registered, "client_id")?;
    let client = [("client_id", client_id.as_str()), ("redirect_uri", REDIRECT_URI)];

    let mut random = [0; 32];
    rand::fill(&mut random).ok().context("the system gives no random numbers")?;
    let verifier = BASE64_URL_SAFE_NO_PAD.encode(random);
    let challenge = BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, verifier.as_bytes()));
    let asked = [("response_type", "code"), ("code_challenge_method", "S256"), ("code_challenge", &challenge)];
    let url = format!("{}?{}", field(&metadata, "authorization_endpoint")?, encode(&[&client, &asked]));
    let consent = browser.get(&url).await?;

    let allow = [("csrf_token", attribute(consent.body(), r#""csrf_token" value=""#)?), ("decision", "allow")];
    let to_issuer = browser.post(attribute(consent.body(), r#"action=""#)?, FORM, encode(&[&allow])).await?;
    let people = browser.get(location(&to_issuer)?).await?;
    let choice = people.body().lines().find(|line| line.contains(&format!("Log in as {person}"))).unwrap_or_default();
    let to_client = browser.get(attribute(choice, r#"href=""#)?).await?;

    let back = Url::parse(location(&to_client)?)?;
    let (_, code) = back.query_pairs().find(|(name, _)| name == "code").context("the login gave no code")?;
    let grant = [("grant_type", "authorization_code"), ("code", &code), ("code_verifier", &verifier)];
    field(&browser.post(&field(&metadata, "token_endpoint")?, FORM, encode(&[&client, &grant])).await?, "access_token")
}

#[derive(Default)]
struct Browser {
    cookies: Vec<String>,
}

impl Browser {
    async fn get(&mut self, url: &str) -> anyhow::Result<Response<String>> {
        self.send(http::Request::get(url), String::new()).await
    }

    async fn post(&mut self, url: &str, media_type: &str, body: String) -> anyhow::Result<Response<String>> {
        self.send(http::Request::post(url).header(header::CONTENT_TYPE, media_type), body).await
    }

    async fn send(&mut self, request: http::request::Builder, body: String) -> anyhow::Result<Response<String>> {
        let response = client::send(request.header(header::COOKIE, self.cookies.join("; ")).body(body)?).await?;
        ensure!(response.status().as_u16() < 400, "the login failed: {} {}", response.status(), response.body());
        let lines = response.headers().get_all(header::SET_COOKIE).iter();
        self.cookies.extend(lines.filter_map(|line| line.to_str().ok()?.split(';').next().map(String::from)));
        Ok(response)
    }
}

fn encode(parts: &[&[(&str, &str)]]) -> String {
    form_urlencoded::Serializer::new(String::new()).extend_pairs(parts.concat()).finish()
}

fn field(response: &Response<String>, name: &str) -> anyhow::Result<String> {
    let answer: Value = serde_json::from_str(response.body())?;
    answer.get(name).and_then(Value::as_str).map(String::from).with_context(|| format!("the answer lacks {name}"))
}

/// The value of the first HTML attribute that starts with this text.
fn attribute<'a>(html: &'a str, start: &str) -> anyhow::Result<&'a str> {
    html.split_once(start).and_then(|(_, rest)| rest.split('"').next()).context("the page is not the expected one")
}

fn location(response: &Response<String>) -> anyhow::Result<&str> {
    Ok(response.headers().get(header::LOCATION).context("the answer is not a redirect")?.to_str()?)
}
