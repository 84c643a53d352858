//! Checks and resolves the backends of a route.

use mcpgate_crds::{self as crds, Protocol, Scheme, ServiceRef};
use url::form_urlencoded;

use super::{Environment, headers, oauth, object::is_name, resolver::Resolver, route::check_scope, urls};
use crate::{
    Kind,
    config::{Backend, Credentials, Endpoint, Expose, Secret, TokenExchange},
    diagnostic::{Field, Report},
    pattern::Pattern,
};

pub(super) fn prefix(backend: &crds::Backend, all: &[crds::Backend]) -> String {
    backend.prefix.clone().unwrap_or_else(|| if all.len() > 1 { format!("{}_", backend.name) } else { String::new() })
}

/// Whether a name could have both prefixes. A backend without a prefix has only the names that no prefix takes.
fn overlap(one: &str, other: &str) -> bool {
    !one.is_empty() && !other.is_empty() && (one.starts_with(other) || other.starts_with(one))
}

pub(super) fn check_all(backends: &[crds::Backend], protocol: Protocol, report: &mut Report<'_>) {
    let list = Field::spec().key("backends");
    if protocol == Protocol::Http && backends.len() > 1 {
        report.invalid(&list, "an Http route has exactly one backend");
    }
    // A longer list has been refused already, and comparing all its pairs would take long.
    for (index, backend) in backends.iter().enumerate().take(64) {
        let at = list.index(index);
        check(backend, &at, report);
        let own = prefix(backend, backends);
        for other in backends.iter().take(index) {
            let theirs = prefix(other, backends);
            if other.name == backend.name {
                report.invalid(&at.key("name"), format!("two backends are named `{}`", backend.name));
            } else if overlap(&own, &theirs) {
                let complaint =
                    format!("`{own}` overlaps `{theirs}` of backend {}, so a name could belong to both", other.name);
                report.invalid(&at.key("prefix"), complaint);
            }
        }
    }
}

fn check(backend: &crds::Backend, at: &Field, report: &mut Report<'_>) {
    match (&backend.service, &backend.url) {
        (Some(service), None) => check_service(service, &at.key("service"), report),
        (None, Some(url)) => drop(report.check(&at.key("url"), urls::parse(url))),
        _ if report.is_broken(at) => {}
        _ => report.invalid(at, "give either service or url"),
    }
    if !is_name(&backend.name) {
        report.invalid(&at.key("name"), "must be letters, digits, `-`, `_` and `.`, and start with a letter or digit");
    }
    if backend.prefix.iter().flat_map(|prefix| prefix.bytes()).any(|b| !b.is_ascii_graphic() || b"*\"\\".contains(&b)) {
        report.invalid(&at.key("prefix"), "must be visible ASCII characters other than `*`, `\"` and `\\`");
    }
    let (expose, modes) = (backend.expose.clone().unwrap_or_default(), backend.modes.clone().unwrap_or_default());
    for (parent, field, kind, patterns) in [
        ("expose", "tools", Kind::Tool, expose.tools.unwrap_or_default()),
        ("expose", "exceptTools", Kind::Tool, expose.except_tools),
        ("expose", "prompts", Kind::Prompt, expose.prompts.unwrap_or_default()),
        ("expose", "exceptPrompts", Kind::Prompt, expose.except_prompts),
        ("expose", "resources", Kind::Resource, expose.resources.unwrap_or_default()),
        ("expose", "exceptResources", Kind::Resource, expose.except_resources),
        ("modes", "read", Kind::Tool, modes.read),
        ("modes", "write", Kind::Tool, modes.write),
    ] {
        report.check_each(&at.key(parent).key(field), &patterns, |text| Pattern::new(kind, text));
    }
    if let Some(credentials) = &backend.credentials {
        check_credentials(credentials, &at.key("credentials"), report);
    }
    check_client_certificate(backend, at, report);
    headers::check(backend, at, report);
    check_query(backend, &at.key("forwardQuery"), report);
}

fn check_client_certificate(backend: &crds::Backend, at: &Field, report: &mut Report<'_>) {
    let is_plain = match (&backend.service, &backend.url) {
        (Some(service), _) => service.scheme != Some(Scheme::Https),
        (None, url) => url.as_deref().and_then(|url| urls::parse(url).ok()).is_some_and(|url| url.scheme() != "https"),
    };
    if is_plain && backend.tls.as_ref().is_some_and(|tls| tls.client_cert_secret_ref.is_some()) {
        let complaint = "needs TLS: give an https url, or a service with `scheme: https`";
        report.invalid(&at.key("tls").key("clientCertSecretRef"), complaint);
    }
}

fn check_query(backend: &crds::Backend, at: &Field, report: &mut Report<'_>) {
    let address = backend.url.as_ref().or(backend.service.as_ref().and_then(|service| service.path.as_ref()));
    let fixed = address.and_then(|address| address.split_once('?')).map_or("", |(_, query)| query);
    report.check_each(at, &backend.forward_query, |name| {
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.~[]:$".contains(&byte)) {
            Err("must be one parameter's name, in letters, digits and `-_.~[]:$`")
        } else if name.eq_ignore_ascii_case("access_token") {
            Err("would pass a token on; use credentials.passthrough")
        } else if form_urlencoded::parse(fixed.as_bytes()).any(|(own, _)| own.eq_ignore_ascii_case(name)) {
            Err("is fixed in the backend's address, so a client may not give it")
        } else {
            Ok(())
        }
    });
}

fn check_service(service: &ServiceRef, at: &Field, report: &mut Report<'_>) {
    if !service.name.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-') {
        report.invalid(&at.key("name"), "must be the plain name of a Service in this namespace");
    }
    if service
        .path
        .as_ref()
        .is_some_and(|path| !path.starts_with('/') || urls::parse(&format!("http://h{path}")).is_err())
    {
        report.invalid(&at.key("path"), "must be a URL path that starts with `/`");
    }
}

fn check_credentials(credentials: &crds::Credentials, at: &Field, report: &mut Report<'_>) {
    let crds::Credentials { bearer_secret_ref, header, passthrough, token_exchange, oauth } = credentials;
    let given = [
        bearer_secret_ref.is_some(),
        header.is_some(),
        *passthrough == Some(true),
        token_exchange.is_some(),
        oauth.is_some(),
    ];
    if given.into_iter().filter(|given| *given).count() > 1 {
        report.invalid(at, "give only one of bearerSecretRef, header, passthrough, tokenExchange and oauth");
    }
    if let Some(header) = header {
        report.check(&at.key("header").key("name"), headers::check_name(&header.name));
    }
    if let Some(given) = oauth {
        oauth::check(given, &at.key("oauth"), report);
    }
    if let Some(exchange) = token_exchange {
        let (at, insecure) = (at.key("tokenExchange"), exchange.allow_insecure_http.unwrap_or(false));
        report.check(&at.key("url"), urls::parse_confidential(&exchange.url, insecure));
        report.check_each(&at.key("scopes"), &exchange.scopes, check_scope);
    }
}

/// Whether the backend gets the caller's token, or one traded for it.
pub(super) fn forwards_tokens(backend: &crds::Backend) -> bool {
    backend.credentials.as_ref().is_some_and(|given| given.passthrough == Some(true) || given.token_exchange.is_some())
        || headers::forwards_token(backend)
}

pub(super) fn resolve_all(
    all: &[crds::Backend],
    protocol: Protocol,
    resolver: &mut Resolver<'_>,
) -> Option<Vec<Backend>> {
    let resolve = |(index, backend): (usize, &crds::Backend)| {
        let at = Field::spec().key("backends").index(index);
        let location = match &backend.service {
            Some(service) => locate(service, protocol, &at.key("service"), resolver),
            None => resolver.backend_url(&at.key("url"), backend.url.as_deref()?),
        };
        let tls = resolver.tls(&at, backend.tls.as_ref().and_then(|tls| tls.ca_secret_ref.as_ref()));
        let client_certificate = match backend.tls.as_ref().and_then(|tls| tls.client_cert_secret_ref.as_ref()) {
            Some(secret) => Some(resolver.client_certificate(&at.key("tls").key("clientCertSecretRef"), &secret.name)?),
            None => None,
        };
        let credentials = match &backend.credentials {
            Some(given) => credentials(given, &at.key("credentials"), resolver)?,
            None => None,
        };
        let (url, endpoints) = location?;
        let headers = headers::resolve(backend, endpoints.is_some(), &at, resolver)?;
        let expose = backend.expose.clone().unwrap_or_default();
        Some(Backend {
            name: backend.name.clone(),
            cluster_address: endpoints.as_ref().and_then(|_| resolver.cluster_address(&url)),
            url,
            endpoints,
            prefix: prefix(backend, all),
            expose: Expose { listed_only: expose.listed_only.filter(|only| *only), ..expose },
            modes: backend.modes.clone().unwrap_or_default(),
            credentials,
            claim_headers: backend
                .claim_headers
                .iter()
                .map(|(h, claim)| (h.to_ascii_lowercase(), claim.clone()))
                .collect(),
            headers,
            forward_query: backend.forward_query.clone(),
            tls: tls?,
            client_certificate,
        })
    };
    // Every backend is resolved, so that every problem is reported.
    all.iter().enumerate().map(resolve).collect::<Vec<_>>().into_iter().collect()
}

/// A Service that is missing has no endpoints, so that the route's other backends go on.
fn locate(
    reference: &ServiceRef,
    protocol: Protocol,
    at: &Field,
    resolver: &mut Resolver<'_>,
) -> Option<(String, Option<Vec<Endpoint>>)> {
    let ServiceRef { name, port, path, scheme } = reference;
    let scheme = if *scheme == Some(Scheme::Https) { "https" } else { "http" };
    let path = path.as_deref().unwrap_or(if protocol == Protocol::Http { "/" } else { "/mcp" });
    let url = |host: &str| format!("{scheme}://{host}:{port}{path}");
    let by_name = url(&format!("{name}.{}.svc", resolver.id.namespace));
    if !matches!(resolver.store.environment, Environment::Cluster(_)) {
        return Some((by_name, None));
    }
    let Some(service) = resolver.service(&at.key("name"), name) else { return Some((by_name, Some(Vec::new()))) };
    match &service.external_name {
        Some(external) => {
            // The route itself is valid. The fault is in the Service, which points to a forbidden address.
            resolver.url(at, &by_name)?;
            let external = urls::parse(&url(external)).map_err(|error| resolver.report.unresolved(at, error)).ok()?;
            Some((external.into(), None))
        }
        None => Some((by_name, Some(resolver.endpoints(at, &at.key("port"), name, service, *port)))),
    }
}

/// The outer `None` is an error, and the inner one no credentials.
fn credentials(given: &crds::Credentials, at: &Field, resolver: &mut Resolver<'_>) -> Option<Option<Credentials>> {
    Some(if let Some(secret) = &given.bearer_secret_ref {
        let token = resolver.credential(&at.key("bearerSecretRef"), secret)?;
        Some(Credentials::Header {
            name: "authorization".into(),
            value: Secret::new(format!("Bearer {}", token.expose())),
        })
    } else if let Some(header) = &given.header {
        let value = resolver.credential(&at.key("header").key("secretRef"), &header.secret_ref)?;
        Some(Credentials::Header { name: header.name.to_ascii_lowercase(), value })
    } else if let Some(exchange) = &given.token_exchange {
        let at = at.key("tokenExchange");
        let url = resolver.url(&at.key("url"), &exchange.url);
        let tls = resolver.tls(&at, exchange.tls.as_ref().and_then(|tls| tls.ca_secret_ref.as_ref()));
        Some(Credentials::TokenExchange(TokenExchange {
            client_secret: resolver.credential(&at.key("clientSecretRef"), &exchange.client_secret_ref)?,
            url: url?,
            client_id: exchange.client_id.clone(),
            audience: exchange.audience.clone(),
            resource: exchange.resource.clone(),
            scopes: exchange.scopes.clone(),
            tls: tls?,
        }))
    } else if let Some(given) = &given.oauth {
        Some(Credentials::OAuth(Box::new(oauth::resolve(given, &at.key("oauth"), resolver)?)))
    } else {
        (given.passthrough == Some(true)).then_some(Credentials::Passthrough)
    })
}
