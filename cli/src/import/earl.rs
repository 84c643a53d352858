//! Earl's `config.toml`: `[auth.jwt]` and `[[policy]]`.

use anyhow::{bail, ensure};
use mcpgate_policy::did_you_mean;
use serde_json::{Value, json};

use super::{Draft, table::Table};

pub fn import(mut root: Table, draft: &mut Draft) -> anyhow::Result<()> {
    ensure!(root.has("policy") || root.has("auth"), "it has neither [auth.jwt] nor [[policy]], so it is not Earl's");
    let name = draft.route.name.clone();
    let mut auth = root.table("auth")?.unwrap_or_default();
    let jwt = auth.table("jwt")?.map(|jwt| issuer(jwt, draft)).transpose()?;
    let issuers: Vec<String> = jwt.iter().map(|_| name.clone()).collect();
    jwt.into_iter().for_each(|spec| draft.add("McpJwtAuth", &name, spec));
    let rules = root.tables("policy")?.into_iter().filter_map(|policy| rule(policy, draft).transpose());
    let rules = rules.collect::<anyhow::Result<Vec<Value>>>()?;
    for (key, path) in root.rest().chain(auth.rest()) {
        // Earl's other sections govern its own templates and outgoing calls, which it goes on enforcing itself.
        match did_you_mean(key, ["policy", "policies"]).is_empty() {
            true => draft.warn(format!("{path} is not imported")),
            false => draft.block(&path),
        }
    }
    draft.warn("Earl's patterns ignore ASCII case. Here denies do, and allows match only as they are written");
    if rules.iter().any(|rule| rule.get("modes").is_some_and(Value::is_array)) {
        draft.warn("a tool's mode is write unless its readOnlyHint is true or the backend's modes.read names it");
    }
    draft.policy(&name, rules, Value::Null);
    draft.outline_route(&issuers, "");
    Ok(())
}

fn issuer(mut jwt: Table, draft: &mut Draft) -> anyhow::Result<Value> {
    let (issuer, keys, discovery) = (jwt.text("issuer")?, jwt.text("jwks_uri")?, jwt.text("oidc_discovery_url")?);
    // Keys and a discovery document exclude each other here, and only the document can supply a missing issuer.
    let keys = keys.filter(|_| issuer.is_some() || discovery.is_none());
    let discovery = discovery.filter(|_| keys.is_none());
    let spec = json!({
        "issuer": issuer,
        "discoveryUrl": discovery,
        "jwks": keys.map(|uri| json!({"uri": uri})),
        "audiences": [jwt.require::<String>("audience")?],
        "algorithms": jwt.take::<Vec<String>>("algorithms")?,
        "clockSkewSeconds": jwt.take::<u64>("clock_skew_seconds")?,
        "jwksCacheSeconds": jwt.take::<u64>("jwks_cache_max_age_seconds")?,
    });
    draft.report_unread(&jwt, "");
    Ok(spec)
}

/// Converts one `[[policy]]` to a rule, unless it matches nothing.
fn rule(mut policy: Table, draft: &mut Draft) -> anyhow::Result<Option<Value>> {
    let (path, effect) = (policy.path.clone(), policy.require::<String>("effect")?);
    let (subjects, tools): (Vec<String>, Vec<String>) = (policy.require("subjects")?, policy.require("tools")?);
    let modes: Option<Vec<String>> = policy.take("modes")?;
    if effect != "allow" && effect != "deny" {
        bail!("{path}.effect must be allow or deny");
    }
    if let Some((_, unknown)) = policy.rest().next() {
        if effect == "allow" {
            draft.todo(format!("{path} is left out, because {unknown} is not understood and may narrow it"));
            return Ok(None);
        }
        draft.warn(format!("{unknown} is not understood, so {path} denies without it"));
    }
    let tools: Vec<String> = tools.iter().filter_map(|pattern| tool(pattern, effect == "allow", draft)).collect();
    if subjects.is_empty() || tools.is_empty() || modes.as_ref().is_some_and(Vec::is_empty) {
        draft.warn(format!("{path} is left out: it has an empty list, so it matches nothing"));
        return Ok(None);
    }
    let subjects: Vec<String> = subjects.into_iter().map(|subject| self::subject(subject, draft)).collect();
    Ok(Some(json!({"effect": effect, "subjects": subjects, "tools": tools, "modes": modes})))
}

/// Converts a tool pattern. In Earl only a lone `*` matches across dots, while our `**` does too.
fn tool(pattern: &str, allows: bool, draft: &mut Draft) -> Option<String> {
    let mut single: Vec<char> = pattern.chars().collect();
    single.dedup_by(|a, b| *a == '*' && *b == '*');
    let single: String = single.into_iter().collect();
    if !allows || single == pattern {
        return Some(pattern.to_owned());
    }
    draft.warn(format!(
        "`**` in the allow pattern {pattern} does not cross dots in Earl, so it is narrowed or left out"
    ));
    (single != "*").then_some(single)
}

fn subject(subject: String, draft: &mut Draft) -> String {
    if subject == "*" {
        return subject;
    }
    if subject.starts_with("user:") || subject.starts_with("group:") {
        draft.warn("user: and group: have their documented meaning here; Earl's code compares them with the raw sub");
        return subject;
    }
    draft.warn(format!("the subject {subject} has no prefix, and becomes user:{subject}"));
    format!("user:{subject}")
}
