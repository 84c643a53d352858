//! Checks and resolves an `McpRoute`. One that is broken keeps its address and answers 503.

use std::{collections::BTreeMap, sync::Arc};

use mcpgate_crds::{Held, McpRouteSpec, ObjectRef, Protocol};
use serde_json::Value;
use url::Host;

use super::{Install, addresses::Placed, backend, oauth, object::lenient, resolver::Resolver, shape, urls};
use crate::{
    config::{Auth, Denial, Issuer, Route},
    diagnostic::{Field, ObjectId, Report, did_you_mean},
};

#[derive(Debug)]
pub(super) struct ParsedRoute {
    /// Nothing if the route is broken.
    pub spec: Option<McpRouteSpec>,
    /// The address that it asks for, unless that cannot be read.
    pub wanted: Option<Held>,
}

impl ParsedRoute {
    pub fn new(spec: Value, id: &ObjectId, report: &mut Report<'_>) -> Self {
        let wanted = wanted(&spec, id, report);
        let spec: Option<McpRouteSpec> = shape::read(spec, &Field::spec(), report);
        spec.iter().for_each(|spec| check(spec, report));
        Self { spec: spec.filter(|_| !report.has_errors()), wanted }
    }
}

pub(super) fn default_path(id: &ObjectId) -> String {
    format!("/{}/{}/mcp", id.namespace, id.name)
}

fn wanted(spec: &Value, id: &ObjectId, report: &mut Report<'_>) -> Option<Held> {
    let at = Field::spec();
    let protocol: Protocol = lenient(spec.get("protocol"));
    let mut path = lenient::<Option<String>>(spec.get("path")).unwrap_or_else(|| default_path(id));
    if protocol == Protocol::Http && path.len() > 1 && path.ends_with('/') {
        path.pop();
    }
    if spec.get("path").is_some() {
        report.check(&at.key("path"), check_path(&path));
    }
    let mut hostnames: Vec<String> = lenient(spec.get("hostnames"));
    hostnames.iter_mut().for_each(|hostname| hostname.make_ascii_lowercase());
    report.check_each(&at.key("hostnames"), &hostnames, check_hostname);
    hostnames.sort();
    hostnames.dedup();
    let readable = ["path", "hostnames", "protocol"].iter().all(|field| !report.is_broken(&at.key(field)));
    (readable && check_path(&path).is_ok()).then_some(Held { path, hostnames, protocol })
}

pub(super) fn check_path(path: &str) -> Result<(), &'static str> {
    let segments = || path.split('/').skip(1).filter(|_| path != "/");
    if !path.starts_with('/') {
        Err("must start with `/`")
    } else if !path.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._~:@+".contains(&byte)) {
        Err("must be letters, digits and `/-._~:@+`")
    } else if segments().any(|segment| matches!(segment, "" | "." | "..")) {
        Err("must not end in `/`, nor hold `//`, `/./` or `/../`")
    } else if segments().any(|segment| segment.eq_ignore_ascii_case(".well-known")) {
        Err("must not hold `/.well-known/`, which is the gateway's own")
    } else {
        Ok(())
    }
}

pub(super) fn check_hostname(name: &str) -> Result<(), &'static str> {
    let plain = name.len() <= 253 && !name.contains('*') && !name.ends_with('.');
    match Host::parse(name) {
        Ok(host) if plain && host.to_string() == name => Ok(()),
        _ => Err("must be one exact host name in ASCII, without a scheme, a port, a wildcard or a final dot"),
    }
}

/// RFC 6749, 3.3. Scopes go into a quoted string of a header.
pub(super) fn check_scope(scope: &str) -> Result<(), &'static str> {
    let valid = !scope.is_empty() && scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte));
    valid.then_some(()).ok_or("must be one scope: visible ASCII characters other than `\"` and `\\`")
}

fn check(spec: &McpRouteSpec, report: &mut Report<'_>) {
    let at = Field::spec();
    match (spec.auth_refs.is_some(), spec.allow_unauthenticated == Some(true)) {
        (true, true) => report.invalid(&at.key("allowUnauthenticated"), "give either this or authRefs, never both"),
        (false, false) => report.invalid(&at.key("authRefs"), "is required, unless allowUnauthenticated is true"),
        _ => {}
    }
    if let Some(url) = &spec.public_url
        && report
            .check(&at.key("publicUrl"), urls::parse(url))
            .is_some_and(|parsed| parsed.query().is_some() || !url.is_ascii() || url.contains('"'))
    {
        report.invalid(&at.key("publicUrl"), "must be ASCII, without a query or quotation marks");
    }
    report.check_each(&at.key("allowedOrigins"), &spec.allowed_origins, check_origin);
    report.check_each(&at.key("scopesSupported"), &spec.scopes_supported, check_scope);
    report.check_each(&at.key("extraMethods"), &spec.extra_methods, check_extra_method);
    backend::check_all(&spec.backends, spec.protocol.unwrap_or_default(), report);
    oauth::check_route(spec, report);
}

fn check_origin(origin: &str) -> Result<(), String> {
    match urls::parse(origin).map(|url| url.origin().ascii_serialization()) {
        _ if origin == "*" => Ok(()),
        Ok(canonical) if canonical == origin && !origin.contains('*') => Ok(()),
        Ok(canonical) if !origin.contains('*') => Err(format!("browsers send this origin as `{canonical}`")),
        // Extensions and editors have origins with schemes of their own.
        Err(_)
            if origin.split_once("://").is_some_and(|(scheme, host)| {
                !scheme.starts_with("http")
                    && !host.is_empty()
                    && host.bytes().all(|b| b.is_ascii_graphic() && b != b'/')
            }) =>
        {
            Ok(())
        }
        _ => Err("must be one exact origin, such as https://app.example.com".into()),
    }
}

fn check_extra_method(method: &str) -> Result<(), String> {
    const DECIDED: &str = "completion/complete prompts/get prompts/list resources/list resources/read \
        resources/subscribe resources/templates/list resources/unsubscribe subscriptions/listen tools/call tools/list";
    let is_task = method.to_ascii_lowercase().starts_with("tasks/");
    if method.is_empty() || method.contains(|c: char| c.is_whitespace() || c.is_control() || c == '*') {
        Err("must be one exact method name".into())
    } else if is_task || DECIDED.split_ascii_whitespace().any(|decided| decided.eq_ignore_ascii_case(method)) {
        Err(format!("`{method}` is a method of the MCP specification, which policies decide"))
    } else {
        Ok(())
    }
}

/// Nothing for a route that holds no address.
pub(super) fn resolve(
    placed: &Placed<'_>,
    policies: Vec<String>,
    issuers: &BTreeMap<String, Arc<Issuer>>,
    resolver: &mut Resolver<'_>,
) -> Option<Route> {
    let (id, spec) = (resolver.id, placed.route.spec.as_ref());
    let working = spec.and_then(|spec| {
        let auth = auth(spec, issuers, resolver);
        let public = match (resolver.tenant_install(), &spec.public_url, &placed.route.wanted) {
            (Some(install), Some(url), Some(wanted)) => leads_home(url, wanted, install),
            _ => Ok(()),
        };
        let public = resolver.report.check(&Field::spec().key("publicUrl"), public);
        let backends = backend::resolve_all(&spec.backends, spec.protocol.unwrap_or_default(), resolver);
        public.and(auth.zip(backends))
    });
    let Held { path, hostnames, protocol } = placed.held.clone()?;
    let working = working.filter(|_| placed.held == placed.route.wanted);
    // Callers see this message before they are authenticated, so the details stay in the diagnostics.
    let unavailable = working.is_none().then(|| "the route is misconfigured; its status says how".to_owned());
    let spec = spec.filter(|_| working.is_some());
    let public_url =
        spec.and_then(|spec| spec.public_url.clone().or_else(|| own_url(spec, &path, id, resolver.tenant_install()?)));
    let denial = spec.and_then(|spec| spec.denial.clone()).unwrap_or_default();
    let (auth, backends) = working.unwrap_or((Auth::Issuers(Vec::new()), Vec::new()));
    Some(Route {
        namespace: id.namespace.clone(),
        name: id.name.clone(),
        path,
        hostnames,
        public_url,
        protocol,
        unavailable,
        auth,
        allowed_origins: placed.route.spec.iter().flat_map(|spec| spec.allowed_origins.clone()).collect(),
        scopes_supported: spec.map(|spec| spec.scopes_supported.clone()).unwrap_or_default(),
        denial: Denial { http_status: denial.http_status.unwrap_or(200), explain: denial.explain.unwrap_or(false) },
        extra_methods: spec.map(|spec| spec.extra_methods.clone()).unwrap_or_default(),
        backends,
        policies,
    })
}

fn auth(spec: &McpRouteSpec, issuers: &BTreeMap<String, Arc<Issuer>>, resolver: &mut Resolver<'_>) -> Option<Auth> {
    let Some(references) = &spec.auth_refs else { return Some(Auth::Unauthenticated) };
    let (own, store) = (resolver.id.namespace.as_str(), resolver.store);
    let forwards = spec.backends.iter().any(backend::forwards_tokens);
    // An opaque token does not say whose it is, so it is shown to each of the route's issuers that introspects.
    let introspects_outside = |owner: &str| {
        references.iter().any(|ObjectRef { name, namespace }| {
            let namespace = namespace.as_deref().unwrap_or(own);
            let issuer = issuers.get(&format!("{namespace}/{name}"));
            namespace != owner && issuer.is_some_and(|issuer| issuer.introspection.is_some())
        })
    };
    let key = |ObjectRef { name, namespace }: &ObjectRef| {
        let namespace = namespace.as_deref().unwrap_or(own);
        let key = format!("{namespace}/{name}");
        let shared = |allowed: &[String]| namespace == own || allowed.iter().any(|entry| entry == "*" || entry == own);
        match store.issuers.get(&(namespace, name)) {
            None => {
                let near = store.issuers.keys().filter(|(owner, _)| *owner == own && namespace == own);
                Err(format!("there is no McpJwtAuth {key}{}", did_you_mean(name, near.map(|(_, name)| *name))))
            }
            Some(Some(issuer)) if !shared(&issuer.allowed_namespaces) => {
                Err(format!("McpJwtAuth {key} does not list {own} in allowedNamespaces"))
            }
            Some(Some(issuer)) if forwards && namespace != own && issuer.allow_token_forwarding != Some(true) => {
                Err(format!(
                    "passthrough, tokenExchange and forwarding a login proxy's token need allowTokenForwarding: true on McpJwtAuth {key}"
                ))
            }
            Some(Some(issuer))
                if namespace != own
                    && introspects_outside(namespace)
                    && issuer.allow_token_forwarding != Some(true) =>
            {
                Err(format!(
                    "another namespace's introspection would see its tokens: that needs allowTokenForwarding: true on McpJwtAuth {key}"
                ))
            }
            Some(_) if issuers.contains_key(&key) => Ok(key),
            Some(_) => Err(format!("McpJwtAuth {key} is broken")),
        }
    };
    let mut keys = Vec::new();
    for (index, reference) in references.iter().enumerate() {
        match key(reference) {
            Ok(key) if keys.contains(&key) => {}
            Ok(key) => keys.push(key),
            Err(complaint) => resolver.report.unresolved(&Field::spec().key("authRefs").index(index), complaint),
        }
    }
    let mut logins = keys.iter().filter(|key| issuers.get(*key).is_some_and(|issuer| issuer.login.is_some()));
    if logins.clone().next().is_none() && !resolver.report.has_errors() {
        for (_, at) in oauth::users(spec) {
            resolver.report.unresolved(&at, "needs `login` on one of the route's McpJwtAuths");
        }
    }
    if let (Some(first), Some(second)) = (logins.next(), logins.next()) {
        let warning = format!("a route has one login, so people log in through {first} and not through {second}");
        resolver.report.warn(&Field::spec().key("authRefs"), warning);
    }
    (!resolver.report.has_errors()).then_some(Auth::Issuers(keys))
}

/// A URL on a tenant's own host, where the gateway's URL plus the path could be the audience of another route.
fn own_url(spec: &McpRouteSpec, path: &str, id: &ObjectId, install: &Install) -> Option<String> {
    let gateway = install.public_url.as_deref().and_then(|base| urls::parse(base).ok());
    let (scheme, host) =
        gateway.as_ref().map_or(("https", ""), |url| (url.scheme(), url.host_str().unwrap_or_default()));
    let hostnames = spec.hostnames.as_deref()?;
    let is_own = path == default_path(id) || hostnames.iter().any(|hostname| hostname.eq_ignore_ascii_case(host));
    let first = hostnames.first().filter(|_| !is_own)?;
    Some(format!("{scheme}://{}{path}", first.to_ascii_lowercase()))
}

/// A public URL is the audience of the route's tokens, so a tenant must not claim another's.
fn leads_home(text: &str, wanted: &Held, install: &Install) -> Result<(), String> {
    let url = urls::parse(text)?;
    let gateway = install.public_url.as_deref().and_then(|base| urls::parse(base).ok());
    let on_gateway = gateway.as_ref().filter(|gateway| gateway.host() == url.host());
    let mount = on_gateway.map_or("", |gateway| gateway.path().trim_end_matches('/'));
    let host_fits = match wanted.hostnames.as_slice() {
        [] => gateway.is_none() || on_gateway.is_some(),
        hostnames => hostnames.iter().any(|hostname| Some(hostname.as_str()) == url.host_str()),
    };
    if url.path().strip_prefix(mount) != Some(&wanted.path) {
        Err(format!("must lead to this route, so its path must be {mount}{}", wanted.path))
    } else if !host_fits {
        Err("must lead to this route, so its host must be in hostnames, or without those be the gateway's".into())
    } else {
        Ok(())
    }
}
