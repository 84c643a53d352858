//! Checks and resolves `credentials.oauth`: a person's own account at a backend.

use mcpgate_crds::{self as crds, McpRouteSpec, Protocol};

use super::{backend, login, resolver::Resolver, route::check_scope, urls};
use crate::{
    config::{OAuth, Reach},
    diagnostic::{Field, Report},
};

/// The backends that have `oauth`, each with the place of that field.
pub(super) fn users(spec: &McpRouteSpec) -> impl Iterator<Item = (&crds::Backend, Field)> {
    let uses = |backend: &crds::Backend| backend.credentials.as_ref().is_some_and(|given| given.oauth.is_some());
    let at = |index| Field::spec().key("backends").index(index).key("credentials").key("oauth");
    spec.backends.iter().enumerate().filter(move |(_, it)| uses(it)).map(move |(index, it)| (it, at(index)))
}

/// What `oauth` asks of the rest of its route.
pub(super) fn check_route(spec: &McpRouteSpec, report: &mut Report<'_>) {
    let mut unprefixed = None;
    for (user, at) in users(spec) {
        if spec.protocol == Some(Protocol::Http) {
            report.invalid(&at, "is only for MCP routes, because people connect through a tool");
        }
        if spec.allow_unauthenticated == Some(true) {
            report.invalid(&at, "needs authRefs, because an anonymous caller has no account");
        }
        if backend::prefix(user, &spec.backends).is_empty()
            && let Some(other) = unprefixed.replace(&user.name)
        {
            report.invalid(&at, format!("needs a prefix on this backend or on {other}, or both would list `connect`"));
        }
    }
}

pub(super) fn check(oauth: &crds::OAuth, at: &Field, report: &mut Report<'_>) {
    let places =
        [("issuer", &oauth.issuer), ("authorizationUrl", &oauth.authorization_url), ("tokenUrl", &oauth.token_url)];
    let given = places.map(|(_, url)| url.is_some());
    if !matches!(given, [true, false, false] | [false, true, true]) && !report.is_broken(at) {
        report.invalid(at, "give either issuer, or both authorizationUrl and tokenUrl");
    }
    for (field, url) in places {
        let Some(url) = url else { continue };
        report.check(&at.key(field), urls::parse_confidential(url, oauth.allow_insecure_http.unwrap_or(false)));
    }
    report.check_each(&at.key("scopes"), &oauth.scopes, check_scope);
    login::check_extra_parameters(&oauth.extra_parameters, at, report);
}

pub(super) fn resolve(oauth: &crds::OAuth, at: &Field, resolver: &mut Resolver<'_>) -> Option<OAuth> {
    let places =
        [("issuer", &oauth.issuer), ("authorizationUrl", &oauth.authorization_url), ("tokenUrl", &oauth.token_url)];
    // Everything is resolved before anything fails, so that every problem is reported.
    let [issuer, authorization_url, token_url] =
        places.map(|(field, url)| if_given(url.as_ref().map(|url| resolver.url(&at.key(field), url))));
    let secret = oauth.client_secret_ref.as_ref().map(|it| resolver.credential(&at.key("clientSecretRef"), it));
    let tls = resolver.tls(at, oauth.tls.as_ref().and_then(|tls| tls.ca_secret_ref.as_ref()));
    let (discovery, reach) = match issuer? {
        Some(url) => (urls::discovery_documents(&url)?, resolver.reach(oauth.allow_insecure_http.unwrap_or(false))),
        None => (Vec::new(), Reach::default()),
    };
    Some(OAuth {
        issuer: oauth.issuer.clone(),
        discovery,
        reach,
        authorization_url: authorization_url?,
        token_url: token_url?,
        client_id: oauth.client_id.clone(),
        client_secret: if_given(secret)?,
        scopes: oauth.scopes.clone(),
        resource: oauth.resource.clone(),
        extra_parameters: oauth.extra_parameters.clone(),
        tls: tls?,
    })
}

/// Nothing if an optional field was given and could not be resolved.
fn if_given<T>(resolved: Option<Option<T>>) -> Option<Option<T>> {
    resolved.map_or(Some(None), |value| value.map(Some))
}
