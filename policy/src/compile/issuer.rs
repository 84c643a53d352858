//! Checks and resolves an `McpJwtAuth`. One with any error is left out, and its routes answer 503.

use mcpgate_crds::{Jwks, McpJwtAuthSpec};
use serde_json::Value;

use super::{login, resolver::Resolver, shape, urls};
use crate::{
    config::{Algorithm, Introspection, Issuer, Keys, Reach, Secret},
    diagnostic::{Field, Report},
};

pub(super) fn parse(spec: Value, report: &mut Report<'_>) -> Option<McpJwtAuthSpec> {
    let at = Field::spec();
    let spec: McpJwtAuthSpec = shape::read(spec, &at, report)?;
    let insecure = spec.allow_insecure_http.unwrap_or(false);
    if spec.issuer.is_none() && spec.discovery_url.is_none() {
        report.invalid(&at.key("issuer"), "give issuer or discoveryUrl");
    }
    if let Some(url) = &spec.discovery_url {
        report.check(&at.key("discoveryUrl"), urls::parse_confidential(url, insecure));
    }
    match (&spec.jwks, &spec.issuer) {
        (Some(_), None) if spec.discovery_url.is_some() => {
            report.invalid(&at.key("issuer"), "is required with jwks, since no discovery document is then read");
        }
        (Some(jwks), _) => check_jwks(jwks, insecure, report),
        (None, Some(issuer)) if spec.discovery_url.is_none() && spec.introspection.is_none() => {
            let checked = urls::parse_confidential(issuer, insecure);
            report.check(&at.key("issuer"), checked.map_err(|error| format!("{error}; or give jwks or discoveryUrl")));
        }
        (None, _) => {}
    }
    if let Some(introspection) = &spec.introspection {
        report.check(&at.key("introspection").key("url"), urls::parse_confidential(&introspection.url, insecure));
    }
    for (field, list) in [
        ("audiences", &spec.audiences),
        ("clientIds", &spec.client_ids),
        ("subjectClaims", &spec.subject_claims),
        ("groupClaims", &spec.group_claims),
    ] {
        report.check_each(&at.key(field), list.iter().flatten(), |text| {
            (!text.is_empty()).then_some(()).ok_or("must not be empty")
        });
    }
    login::check(&spec, report);
    (!report.has_errors()).then_some(spec)
}

fn check_jwks(jwks: &Jwks, insecure: bool, report: &mut Report<'_>) {
    let at = Field::spec().key("jwks");
    match (&jwks.uri, &jwks.inline, &jwks.secret_ref) {
        (Some(uri), None, None) => drop(report.check(&at.key("uri"), urls::parse_confidential(uri, insecure))),
        (None, Some(inline), None) => drop(report.check(&at.key("inline"), check_key_set(inline))),
        (None, None, Some(_)) => {}
        _ if report.is_broken(&at) => {}
        _ => report.invalid(&at, "give exactly one of uri, inline and secretRef"),
    }
}

fn check_key_set(text: &str) -> Result<(), &'static str> {
    let document: Value = serde_json::from_str(text).map_err(|_| "is not JSON; it must be a JWKS document")?;
    let is_public = |key: &Value| matches!(key.get("kty").and_then(Value::as_str), Some("RSA" | "EC" | "OKP"));
    match document.get("keys").and_then(Value::as_array) {
        Some(keys) if keys.iter().any(is_public) => Ok(()),
        Some(keys) if !keys.is_empty() => Err("has no key whose `kty` is RSA, EC or OKP"),
        _ => Err("must be a JWKS document: an object whose `keys` lists at least one key"),
    }
}

pub(super) fn resolve(spec: &McpJwtAuthSpec, resolver: &mut Resolver<'_>) -> Option<Issuer> {
    let at = Field::spec();
    let keys = keys(spec, resolver);
    let tls = resolver.tls(&at, spec.tls.as_ref().and_then(|tls| tls.ca_secret_ref.as_ref()));
    let bearer =
        spec.bearer_secret_ref.as_ref().and_then(|secret| resolver.credential(&at.key("bearerSecretRef"), secret));
    let introspection = spec.introspection.as_ref().and_then(|introspection| {
        let at = at.key("introspection");
        let url = resolver.url(&at.key("url"), &introspection.url);
        let client_secret = resolver.credential(&at.key("clientSecretRef"), &introspection.client_secret_ref)?;
        Some(Introspection { url: url?, client_id: introspection.client_id.clone(), client_secret })
    });
    let discovery = if let Some(Keys::Discovery(urls)) = &keys { Some(urls.as_slice()) } else { None };
    let login = keys.as_ref().and_then(|_| login::resolve(spec, discovery, resolver));
    if resolver.report.has_errors() {
        return None;
    }
    // It changes with the namespace's Services, and gateways start an issuer afresh when it changes.
    let reach = match keys.as_ref()? {
        Keys::Discovery(_) => resolver.reach(spec.allow_insecure_http.unwrap_or(false)),
        _ => Reach { hosts: Some(Vec::new()), allow_insecure_http: false },
    };
    Some(Issuer {
        issuer: spec.issuer.clone(),
        keys: keys?,
        audiences: spec.audiences.clone().unwrap_or_default(),
        client_ids: spec.client_ids.clone().unwrap_or_default(),
        algorithms: spec.algorithms.clone().unwrap_or_else(|| vec![Algorithm::RS256]),
        clock_skew_seconds: spec.clock_skew_seconds.unwrap_or(30).into(),
        jwks_cache_seconds: spec.jwks_cache_seconds.unwrap_or(900).into(),
        subject_claims: spec.subject_claims.clone().filter(|claims| *claims != ["sub"]).unwrap_or_default(),
        group_claims: spec.group_claims.clone().unwrap_or_else(|| vec!["groups".into()]),
        introspection,
        login,
        tls: tls?,
        bearer,
        reach,
    })
}

fn keys(spec: &McpJwtAuthSpec, resolver: &mut Resolver<'_>) -> Option<Keys> {
    let at = Field::spec();
    match (&spec.jwks, &spec.discovery_url) {
        (Some(Jwks { uri: Some(uri), .. }), _) => resolver.url(&at.key("jwks").key("uri"), uri).map(Keys::Url),
        (Some(Jwks { inline: Some(text), .. }), _) => Some(Keys::Inline(Secret::new(text))),
        (Some(Jwks { secret_ref: Some(secret), .. }), _) => {
            resolver.secret(&at.key("jwks").key("secretRef"), secret, check_key_set).map(Keys::Inline)
        }
        (_, Some(url)) => Some(Keys::Discovery(vec![resolver.url(&at.key("discoveryUrl"), url)?])),
        _ => {
            let issuer = spec.issuer.as_deref()?;
            let insecure = spec.allow_insecure_http.unwrap_or(false);
            // An issuer of opaque tokens need not have keys, nor a name that leads to any.
            if spec.introspection.is_some() && resolver.reach(insecure).check(issuer).is_err() {
                return Some(Keys::Inline(Secret::new(r#"{"keys":[]}"#)));
            }
            urls::discovery_documents(&resolver.url(&at.key("issuer"), issuer)?).map(Keys::Discovery)
        }
    }
}
