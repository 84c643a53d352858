//! mcp-proxy's TOML: `[auth]` with its roles, and `[[backends]]`.

use std::collections::BTreeMap;

use anyhow::ensure;
use serde_json::{Value, json};

use super::{
    Draft,
    draft::{non_empty, slug},
    table::Table,
};

const HARMLESS_SECTIONS: &str = "performance observability cache security composite_tools";
const HARMLESS_IN_PROXY: &str =
    "name version listen instructions shutdown_timeout_seconds hot_reload rate_limit watchers";
const HARMLESS_IN_BACKEND: &str = "command args env timeout circuit_breaker rate_limit concurrency retry \
    outlier_detection hedging cache priority weight";

pub fn import(mut root: Table, draft: &mut Draft) -> anyhow::Result<()> {
    ensure!(
        root.has("auth") || root.has("backends"),
        "it has neither [auth] nor [[backends]], so it is not mcp-proxy's"
    );
    let name = draft.route.name.clone();
    let mut proxy = root.table("proxy")?.unwrap_or_default();
    let separator = proxy.text("separator")?.unwrap_or_else(|| "/".into());
    let mut auth = root.table("auth")?;
    let issuer = auth.as_mut().map(|auth| issuer(auth, draft)).transpose()?.flatten();
    let issuers: Vec<String> = issuer.iter().map(|_| name.clone()).collect();
    issuer.into_iter().for_each(|spec| draft.add("McpJwtAuth", &name, spec));

    let backends =
        root.tables("backends")?.into_iter().filter_map(|table| backend(table, &separator, draft).transpose());
    match non_empty(backends.collect::<anyhow::Result<Vec<_>>>()?) {
        None => draft.outline_route(&issuers, &format!(". Give each the prefix NAME{separator}")),
        Some(backends) if auth.is_some() => {
            draft.add("McpRoute", &name, json!({"authRefs": [{"name": name}], "backends": backends}))
        }
        Some(backends) => {
            draft.warn(
                "there is no [auth], so the route takes no tokens and needs a gateway with --allow-unauthenticated",
            );
            draft.add("McpRoute", &name, json!({"allowUnauthenticated": true, "backends": backends}));
        }
    }

    let mut auth = auth.unwrap_or_default();
    let scopes = non_empty(auth.texts("required_scopes")?);
    let governed = auth.has("roles") || auth.has("role_mapping");
    let roles = roles(&mut auth, draft)?;
    let open = |name: &str, tools: Option<[&str; 1]>| json!({"name": name, "effect": "allow", "subjects": ["*"], "tools": tools, "prompts": ["*"], "resources": ["*"], "scopes": scopes});
    let rule = if governed {
        draft.warn("roles govern only tools, so a rule keeps prompts and resources open to every caller");
        open("prompts-and-resources", None)
    } else {
        draft.warn("there are no roles, so a rule allows every caller everything");
        open("everything", Some(["*"]))
    };
    if governed && scopes.is_some() {
        draft.block("auth.required_scopes");
    }
    draft.report_unread(&auth, "");
    draft.report_unread(&proxy, HARMLESS_IN_PROXY);
    draft.report_unread(&root, HARMLESS_SECTIONS);
    draft.policy(&name, vec![rule], json!({"roles": roles}));
    Ok(())
}

fn issuer(auth: &mut Table, draft: &mut Draft) -> anyhow::Result<Option<Value>> {
    let (kind, name) = (auth.text("type")?, draft.route.name.clone());
    if !auth.has("issuer") || !matches!(kind.as_deref(), None | Some("jwt" | "oauth")) {
        auth.take::<Value>("tokens")?;
        draft.todo(format!("write the McpJwtAuth {name}: only an [auth] with a JWT issuer can be imported"));
        return Ok(None);
    }
    let introspection = auth.text("introspection_endpoint")?.zip(auth.text("client_id")?).map(|(url, id)| {
        draft.todo(format!("create the Secret {name}-introspection with the key clientSecret"));
        json!({"url": url, "clientId": id, "clientSecretRef": {"name": format!("{name}-introspection"), "key": "clientSecret"}})
    });
    auth.take::<Value>("client_secret")?;
    let audience = auth.text("audience")?;
    if audience.is_none() {
        draft.warn("there is no audience, so tokens must name the route's public URL as theirs");
    }
    Ok(Some(json!({
        "issuer": auth.text("issuer")?,
        "jwks": auth.text("jwks_uri")?.map(|uri| json!({"uri": uri})),
        "audiences": audience.map(|audience| [audience]),
        "introspection": introspection,
    })))
}

fn roles(auth: &mut Table, draft: &mut Draft) -> anyhow::Result<Option<Value>> {
    let (mut definitions, mut defined) = (Vec::new(), Vec::new());
    for mut role in auth.tables("roles")? {
        let (name, listed): (String, _) = (role.require("name")?, role.texts("allow_tools")?);
        let (wild, allowed): (Vec<_>, Vec<_>) = listed.iter().partition(|tool| tool.contains('*'));
        if !wild.is_empty() {
            draft.todo(format!(
                "role {name}: entries of allow_tools with `*` are left out, since the list holds names, not patterns"
            ));
        }
        let denied: Vec<String> = role.texts("deny_tools")?.iter().map(|tool| across_dots(tool)).collect();
        draft.report_unread(&role, "");
        // Without a list the role would have every tool.
        if wild.is_empty() || !allowed.is_empty() {
            definitions.push(json!({"name": name, "allowTools": non_empty(allowed), "denyTools": non_empty(denied)}));
            defined.push(name);
        }
    }
    let Some(mut table) = auth.table("role_mapping")? else {
        if !definitions.is_empty() {
            draft.todo("the roles have no role_mapping, so no caller gets a tool; write the policy's roles");
        }
        return Ok(None);
    };
    let (claim, mut mapping): (String, BTreeMap<String, String>) = (table.require("claim")?, table.require("mapping")?);
    mapping.retain(|value, role| {
        if !defined.contains(role) {
            draft.warn(format!("{value} maps to {role}, which has no definition, and so gets no tool"));
        }
        defined.contains(role)
    });
    if table.take("default_deny")?.or(auth.take("default_deny")?) != Some(true) {
        draft.warn("a caller with no mapped role is unrestricted in mcp-proxy, and gets no tool here");
    }
    if mapping.len() > 1 {
        draft.warn("a caller who maps to several roles gets one of them in mcp-proxy, and holds them all here");
    }
    draft.report_unread(&table, "");
    Ok(Some(json!({"claim": claim, "mapping": mapping, "definitions": non_empty(definitions)})))
}

/// Converts a pattern. mcp-proxy's `*` also matches dots, like our `**`.
fn across_dots(pattern: &str) -> String {
    if pattern == "*" { pattern.to_owned() } else { pattern.replace('*', "**") }
}

/// Converts a backend, unless it is switched off.
fn backend(mut table: Table, separator: &str, draft: &mut Draft) -> anyhow::Result<Option<Value>> {
    let name: String = table.require("name")?;
    if table.take("enabled")? == Some(false) {
        draft.warn(format!("backend {name} is not enabled, and is left out"));
        return Ok(None);
    }
    let over_http = table.text("transport")?.is_none_or(|transport| transport == "http");
    let url = table.text("url")?.filter(|_| over_http).unwrap_or_else(|| {
        draft.todo(format!("give backend {name} the URL of a Streamable HTTP server; other transports are not spoken"));
        format!("http://{}.invalid/mcp", slug(&name))
    });
    let mut expose = serde_json::Map::new();
    for (kind, except) in [("tools", "exceptTools"), ("prompts", "exceptPrompts"), ("resources", "exceptResources")] {
        for (theirs, ours) in [(format!("expose_{kind}"), kind), (format!("hide_{kind}"), except)] {
            let patterns = table.texts(&theirs)?;
            if patterns.iter().any(|pattern| pattern.starts_with("re:") || pattern.contains('?')) {
                draft.block(&format!("a regular expression or `?` in {}", table.path_of(&theirs)));
            }
            expose.extend(
                non_empty(patterns)
                    .map(|patterns| (ours.to_owned(), patterns.iter().map(|p| across_dots(p)).collect())),
            );
        }
    }
    let credentials = match (table.text("bearer_token")?, table.take("forward_auth")?) {
        (Some(_), _) => {
            let secret = format!("{}-token", slug(&name));
            draft.todo(format!(
                "create the Secret {secret} with the key token, holding the bearer_token of backend {name}"
            ));
            Some(json!({"bearerSecretRef": {"name": secret, "key": "token"}}))
        }
        (None, Some(true)) => Some(json!({"passthrough": true})),
        (None, _) => None,
    };
    draft.report_unread(&table, HARMLESS_IN_BACKEND);
    let (prefix, expose) = (format!("{name}{separator}"), (!expose.is_empty()).then_some(expose));
    Ok(Some(json!({"name": name, "url": url, "prefix": prefix, "expose": expose, "credentials": credentials})))
}
