//! Dynamic client registration (RFC 7591), which stores nothing: the client id holds the name and the redirect URIs.
//!
//! The id needs no key. Anyone may register anything, so making one up gains nothing, and its contents are checked
//! again at each use. Without a key, it stays valid when the session keys rotate, which clients could not recover from.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::StatusCode;
use serde::Deserialize;
use serde_json::json;

use super::{Client, Redirect, display_name, redirect};
use crate::{Request, Response, Route, failure::Failure, web};

/// Keeps these ids apart from those of the issuer's own clients, which policies may trust.
const ID_PREFIX: &str = "mcpgate-dcr.";
const MAX_ID_BYTES: usize = 1536;

#[derive(Deserialize)]
struct Metadata {
    client_name: Option<String>,
    redirect_uris: Option<Vec<String>>,
    grant_types: Option<Vec<String>>,
}

pub fn register(request: &Request, route: &Route, now: u64) -> Result<Response, Failure> {
    let invalid = |message: &str| Failure::new("invalid_client_metadata", message);
    let metadata: Metadata =
        serde_json::from_slice(request.body()).map_err(|_| invalid("The body is not client metadata in JSON."))?;
    if metadata.grant_types.is_some_and(|types| !types.iter().any(|it| it == "authorization_code")) {
        return Err(invalid("The grant_types must include authorization_code."));
    }
    let redirect_uris = allowed(&metadata.redirect_uris.unwrap_or_default(), route)?;
    let name = display_name(metadata.client_name.as_deref());
    let unique: String = mcpgate_store::random_id()?.chars().take(12).collect();
    let contents = BASE64_URL_SAFE_NO_PAD.encode(json!([unique, name, redirect_uris]).to_string());
    let id = format!("{ID_PREFIX}{contents}.{}", checksum(&contents, route));
    if id.len() > MAX_ID_BYTES {
        return Err(invalid("The client_name and redirect_uris must add up to less than 1000 bytes."));
    }
    let registered = json!({
        "client_id": id,
        "client_id_issued_at": now,
        "client_name": name,
        "redirect_uris": redirect_uris,
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": "none",
    });
    Ok(web::json(StatusCode::CREATED, &registered))
}

/// The URIs that `redirectHosts` allows. Editors register a web address beside loopback, and work without it.
fn allowed(uris: &[String], route: &Route) -> Result<Vec<String>, Failure> {
    let (mut kept, mut refusal) = (Vec::new(), redirect::invalid("The redirect_uris are missing."));
    for uri in uris {
        match Redirect::parse(uri)?.check_host(route.issuer.settings.redirect_hosts.as_deref()) {
            Ok(()) => kept.push(uri.clone()),
            Err(failure) => refusal = failure,
        }
    }
    if kept.is_empty() { Err(refusal) } else { Ok(kept) }
}

pub fn decode(id: &str, route: &Route) -> Option<Client> {
    let (contents, sum) = id.strip_prefix(ID_PREFIX).filter(|_| id.len() <= MAX_ID_BYTES)?.split_once('.')?;
    let bytes = BASE64_URL_SAFE_NO_PAD.decode(contents).ok().filter(|_| sum == checksum(contents, route))?;
    let (_, name, redirect_uris): (String, String, Vec<String>) = serde_json::from_slice(&bytes).ok()?;
    Some(Client { name: display_name(Some(&name)), redirect_uris, publisher: None })
}

/// Catches an id that is damaged, or is another route's.
fn checksum(contents: &str, route: &Route) -> String {
    mcpgate_store::digest(&[&route.key, contents]).chars().take(12).collect()
}
