//! agentgateway's YAML: `binds[].listeners[].routes[]`, the top-level `mcp`, or just a route's `policies`.

use std::path::Path;

use anyhow::ensure;
use serde_json::{Value, json};

use super::{
    Draft,
    agentgateway_paths::PathMatch,
    agentgateway_rules::{RuleSet, group},
    draft::{non_empty, slug},
    table::Table,
};
use crate::files::Source;

const HARMLESS_POLICIES: &str = "timeout retry localRateLimit remoteRateLimit backendTLS backendAuth \
    responseHeaderModifier requestMirror a2a";
const HARMLESS_IN_PARENTS: &str = "name namespace gatewayName ruleName protocol port config statefulMode weight \
    cert key cipherSuites minTLSVersion maxTLSVersion";
const ALGORITHMS: [&str; 10] =
    ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA"];

/// One of the source's routes, with all that applies to it.
#[derive(Clone, Default)]
struct SourceRoute {
    name: Option<String>,
    hostnames: Vec<String>,
    /// The outermost comes first.
    policies: Vec<Table>,
    matches: Vec<Table>,
    backends: Vec<Table>,
    /// The maps that enclose the route, with the fields that were not understood.
    unread: Vec<Table>,
}

pub fn import(mut root: Table, file: &str, draft: &mut Draft) -> anyhow::Result<()> {
    let (binds, mcp) = (root.tables("binds")?, root.table("mcp")?);
    let mut outer = SourceRoute::default();
    if ["mcpAuthorization", "authorization", "jwtAuth", "mcpAuthentication"].iter().any(|key| root.has(key)) {
        outer.policies.push(root);
    } else {
        // If `policies` is a list, it attaches policies by reference. That is left unread, so that it is reported.
        if root.clone().table("policies").is_ok() {
            outer.policies.extend(root.table("policies")?);
        }
        outer.unread.push(root);
    }
    let mut routes = Vec::new();
    for mut bind in binds {
        for mut listener in bind.tables("listeners")? {
            let mut inherited = outer.clone();
            let tables = listener.tables("routes")?;
            inherited.hostnames.extend(listener.text("hostname")?.filter(|name| name != "*"));
            inherited.policies.extend(listener.table("policies")?);
            // `tls.root` demands client certificates, so it must be reported.
            inherited.unread.extend(listener.table("tls")?);
            inherited.unread.extend([bind.clone(), listener]);
            for table in tables {
                routes.push(read_route(table, inherited.clone())?);
            }
        }
    }
    if let Some(mut mcp) = mcp {
        let mut source = outer.clone();
        source.policies.extend(mcp.table("policies")?);
        source.backends.push(mcp);
        routes.push(source);
    }
    if routes.is_empty() {
        ensure!(!outer.policies.is_empty(), "it has no routes and no policies, so it is not agentgateway's");
        routes.push(outer);
    }
    let (stem, several) = (draft.route.name.clone(), routes.len() > 1);
    let places =
        routes.iter().map(|source| PathMatch::all(source.matches.clone())).collect::<anyhow::Result<Vec<_>>>()?;
    let has_unknown = several && places.iter().flatten().any(|place| place.is_unknown);
    for (index, (source, places)) in routes.into_iter().zip(places).enumerate() {
        let suffix = source.name.as_deref().map_or_else(|| (index + 1).to_string(), slug);
        let name = if several { format!("{stem}-{suffix}") } else { stem.clone() };
        if places.is_empty() {
            draft.warn(format!("route {name} is left out: the gateway serves /.well-known/ itself"));
        }
        for (nth, place) in places.into_iter().enumerate() {
            draft.route.name = if nth == 0 { name.clone() } else { format!("{name}-path{}", nth + 1) };
            if has_unknown {
                draft.block("a route's path that is neither exact nor a prefix, and could lie under any other,");
            }
            route(source.clone(), &place, several, Path::new(file), draft)?;
        }
    }
    Ok(())
}

fn read_route(mut table: Table, mut source: SourceRoute) -> anyhow::Result<SourceRoute> {
    source.name = table.text("name")?;
    source.hostnames = non_empty(table.texts("hostnames")?).unwrap_or(source.hostnames);
    source.policies.extend(table.table("policies")?);
    source.matches = table.tables("matches")?;
    for mut backend in table.tables("backends")? {
        source.policies.extend(backend.table("policies")?);
        match backend.table("mcp")? {
            Some(mcp) => {
                source.backends.push(mcp);
                source.unread.push(backend);
            }
            None => source.backends.push(backend),
        }
    }
    source.unread.push(table);
    Ok(source)
}

fn route(source: SourceRoute, place: &PathMatch, several: bool, file: &Path, draft: &mut Draft) -> anyhow::Result<()> {
    let name = draft.route.name.clone();
    let (mut item_rules, mut request_rules) = (RuleSet::default(), RuleSet::default());
    let (mut issuers, mut origins, mut metadata) = (Vec::new(), Vec::new(), Table::default());
    for mut policies in source.policies {
        for (key, rules) in [("mcpAuthorization", &mut item_rules), ("authorization", &mut request_rules)] {
            if let Some(policy) = policies.table(key)? {
                if !rules.is_empty() {
                    draft.block(&format!("{}, a second set of rules for the route,", policy.path));
                }
                rules.read(policy, draft)?;
            }
        }
        for mut auth in [policies.table("jwtAuth")?, policies.table("mcpAuthentication")?].into_iter().flatten() {
            if !issuers.is_empty() {
                draft.block(&format!("{}, a second authentication for the route,", auth.path));
            }
            metadata = auth.table("resourceMetadata")?.unwrap_or(metadata);
            authentication(auth, file, &mut issuers, draft)?;
        }
        origins.extend(
            policies.table("cors")?.map(|mut cors| cors.texts("allowOrigins")).transpose()?.unwrap_or_default(),
        );
        draft.report_unread(&policies, HARMLESS_POLICIES);
    }
    if origins.iter().any(|origin| origin.contains('*')) {
        draft.warn("wildcards in cors.allowOrigins are left out; list the origins in the route's allowedOrigins");
        origins.retain(|origin| !origin.contains('*'));
    }
    let is_http = !source.backends.is_empty() && source.backends.iter().all(|backend| !backend.has("targets"));
    let prefix = place.path.as_deref().unwrap_or("/");
    let mut backends = backends(source.backends, prefix, draft)?;
    // The route is kept and closed. If it were dropped, a route with a shorter path would get its requests.
    let is_closed = backends.is_empty() && several;
    if is_closed {
        draft.block(&format!("route {name}, which has no backend to import,"));
        backends.push(json!({"name": "backend", "url": format!("http://closed.invalid{prefix}")}));
    }
    let is_http = is_http || is_closed;
    let path = match prefix {
        "/" if !is_http => (place.path.is_some() || !several).then_some("/mcp"),
        path => Some(path),
    };
    place.unread.iter().for_each(|table| draft.report_unread(table, ""));
    source.unread.iter().for_each(|table| draft.report_unread(table, HARMLESS_IN_PARENTS));

    if backends.is_empty() {
        draft.outline_route(&issuers, "");
    } else {
        if issuers.is_empty() {
            draft.warn(format!(
                "route {name} has no authentication, so it needs a gateway with --allow-unauthenticated"
            ));
        }
        let spec = json!({
            "path": path,
            "hostnames": non_empty(source.hostnames),
            "protocol": is_http.then_some("Http"),
            "publicUrl": metadata.text("resource")?,
            "scopesSupported": non_empty(metadata.texts("scopesSupported")?),
            "authRefs": non_empty(issuers.iter().map(|name| json!({"name": name})).collect()),
            "allowUnauthenticated": issuers.is_empty().then_some(true),
            "allowedOrigins": non_empty(origins),
            "backends": backends,
        });
        draft.add("McpRoute", &name, spec);
    }
    let mut http = (is_http || !request_rules.is_empty()).then(|| request_rules.into_http_rules(draft));
    if let Some(condition) = place.condition().filter(|_| is_http) {
        http.iter_mut().flatten().for_each(|rule| *rule = format!("{condition} && {}", group(rule)));
    }
    if is_http && draft.is_blocked() {
        http.iter_mut().flatten().for_each(|rule| *rule = format!("false && {}", group(rule)));
    }
    let rules = if is_http { Vec::new() } else { item_rules.into_rules(draft)? };
    draft.policy(&name, rules, json!({"http": http.map(|rules| json!({"rules": rules}))}));
    Ok(())
}

/// Adds an McpJwtAuth for each provider, and its name to `names`.
fn authentication(mut auth: Table, file: &Path, names: &mut Vec<String>, draft: &mut Draft) -> anyhow::Result<()> {
    if auth.text("mode")?.is_none_or(|mode| mode != "strict") {
        draft.warn("a request without a valid token gets 401 here, whatever the authentication's mode");
    }
    let mut providers = auth.tables("providers")?;
    if providers.is_empty() {
        providers.push(auth)
    } else {
        draft.report_unread(&auth, "")
    }
    for mut provider in providers {
        let name = if names.is_empty() {
            draft.route.name.clone()
        } else {
            format!("{}-{}", draft.route.name, names.len() + 1)
        };
        let audiences =
            non_empty([provider.texts("audiences")?, provider.text("audience")?.into_iter().collect()].concat());
        if audiences.is_none() {
            draft.warn("there are no audiences, so tokens must name the route's public URL as theirs");
        }
        let keys = provider.take::<Value>("jwks")?.or(provider.text("jwksUrl")?.map(|url| json!({"url": url})));
        let spec = json!({
            "issuer": provider.text("issuer")?,
            "audiences": audiences,
            "jwks": keys.map(|keys| jwks(&keys, &name, file, draft)),
            // agentgateway accepts each key's own algorithm.
            "algorithms": ALGORITHMS,
        });
        draft.report_unread(&provider, "provider");
        draft.add("McpJwtAuth", &name, spec);
        names.push(name);
    }
    Ok(())
}

fn jwks(keys: &Value, name: &str, file: &Path, draft: &mut Draft) -> Value {
    if let Some(url) = keys.get("url") {
        return json!({"uri": url});
    }
    let path = keys.get("file").and_then(Value::as_str).map(Path::new);
    let beside = path.into_iter().flat_map(|path| [file.with_file_name(path), path.to_owned()]);
    let read = beside.filter(|path| path.is_file()).find_map(|path| Source::read(&path).ok()).map(|source| source.text);
    let text = keys.as_str().map(str::to_owned).or(read);
    // Only public keys may be printed.
    let is_public = |set: &Value| {
        let keys = set.get("keys").and_then(Value::as_array);
        keys.is_some_and(|keys| keys.iter().all(|key| key.get("d").is_none() && key.get("k").is_none()))
    };
    match text.and_then(|text| serde_json::from_str(&text).ok()).filter(is_public) {
        Some(set) => json!({"inline": json!({"keys": set.get("keys")}).to_string()}),
        None => {
            let from = path.map(|path| format!(" of {}", path.display())).unwrap_or_default();
            draft.todo(format!("create the Secret {name}-jwks with the key jwks.json, holding the public keys{from}"));
            json!({"secretRef": {"name": format!("{name}-jwks"), "key": "jwks.json"}})
        }
    }
}

/// The route's backends. An Http route strips its path from a request, so `prefix` is added to each URL.
fn backends(tables: Vec<Table>, prefix: &str, draft: &mut Draft) -> anyhow::Result<Vec<Value>> {
    let mut backends = Vec::new();
    let mut tables = tables.into_iter();
    if let Some(mut table) = tables.next() {
        let (targets, always) =
            (table.tables("targets")?, table.text("prefixMode")?.is_some_and(|mode| mode == "always"));
        if let Some(host) = table.text("host")? {
            let base = url(&host, None, Some(String::new()));
            let (base, query) = base.split_at(base.find('?').unwrap_or(base.len()));
            backends.push(json!({"name": "backend", "url": format!("{}{prefix}{query}", base.trim_end_matches('/'))}));
        }
        for mut target in targets {
            let name: String = target.require("name")?;
            let address = match target.table("mcp")? {
                Some(mut mcp) if mcp.has("host") => {
                    url(&mcp.require::<String>("host")?, mcp.take("port")?, mcp.text("path")?)
                }
                _ => {
                    draft.todo(format!(
                        "give backend {name} the URL of a Streamable HTTP server; other transports are not spoken"
                    ));
                    format!("http://{}.invalid/mcp", slug(&name))
                }
            };
            if let Some(policies) = target.table("policies")? {
                draft.report_unread(&policies, HARMLESS_POLICIES);
            }
            draft.report_unread(&target, "stdio sse openapi");
            backends.push(json!({"name": name, "url": address, "prefix": always.then(|| format!("{name}_"))}));
        }
        draft.report_unread(&table, HARMLESS_IN_PARENTS);
    }
    tables.for_each(|table| {
        draft.warn(format!("traffic is not split between backends, so {} is not imported", table.path))
    });
    Ok(backends)
}

fn url(host: &str, port: Option<u16>, path: Option<String>) -> String {
    if host.contains("://") {
        return host.to_owned();
    }
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let scheme = if format!("{host}{port}").ends_with(":443") { "https" } else { "http" };
    format!("{scheme}://{host}{port}{}", path.as_deref().unwrap_or("/mcp"))
}
