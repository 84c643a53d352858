//! ToolHive's authorization file, of type `cedarv1` or `httpv1`.

use anyhow::{Context, bail};
use regex::{Captures, Regex};
use serde_json::{Value, json};

use super::{Draft, table::Table};
use crate::files::Source;

/// ToolHive's own page breaks `entities_json` over lines, which JSON does not allow in a string.
pub fn join_entities_json(source: Source) -> Source {
    let joined = source.text.replace('\n', " ");
    let is_json = |text: &str| serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok();
    if !is_json(&source.text) && is_json(&joined) { Source { text: joined, ..source } } else { source }
}

pub fn import(mut root: Table, draft: &mut Draft) -> anyhow::Result<()> {
    root.take::<Value>("version")?;
    let parts = match root.require::<String>("type")?.as_str() {
        "cedarv1" => json!({"cedar": cedar(root.table("cedar")?.context("cedar is missing")?, draft)?}),
        "httpv1" => json!({"pdp": pdp(root.table("pdp")?.context("pdp is missing")?, draft)?}),
        _ => bail!("type must be cedarv1 or httpv1"),
    };
    draft.report_unread(&root, "");
    draft.policy(&draft.route.name.clone(), Vec::new(), parts);
    draft.outline_route(&[], "");
    Ok(())
}

fn cedar(mut table: Table, draft: &mut Draft) -> anyhow::Result<Value> {
    // Strings and comments are matched too, so that what is inside them stays as it is.
    let types = Regex::new(r#""(?:[^"\\]|\\.)*"|//.*|(?:::\s*)?\b(?:THV)?Group\b(?:\s*::)?|\bis\s+(?:THV)?Group\b"#)?;
    let rename = |found: &Captures<'_>| match found.get_match().as_str() {
        text if text.starts_with(['"', '/', ':']) || !(text.ends_with("::") || text.starts_with("is")) => {
            text.to_owned()
        }
        text => rename_type(text),
    };
    let sources: Vec<String> = table.require("policies")?;
    let policies: Vec<String> = sources.iter().map(|text| types.replace_all(text, rename).into_owned()).collect();
    let mentions = |word: &str| sources.iter().any(|text| text.contains(word));

    let group_claim = table.text("group_claim_name")?;
    if mentions("THVGroup") {
        let claim = group_claim.as_deref().unwrap_or("the claim that holds groups");
        draft.todo(format!("THVGroup has become Group: check that the McpJwtAuth's groupClaims names {claim}"));
    }
    if policies.iter().any(|text| text.contains("StaticGroup")) && !mentions("StaticGroup") {
        draft.warn("the type Group has become StaticGroup, because Group takes its members from tokens here");
    }
    if mentions("forbid") {
        draft.warn("a forbid that fails to evaluate, as on a missing attribute, denies here; guard it with `has`");
    }
    if mentions("FeatureType") {
        draft.warn("lists are always allowed and filtered, so statements on FeatureType have no effect");
    }
    if mentions("decimal(") {
        draft.warn(
            "whole numbers are Long here, not decimal, so a decimal method fails on them; use <, <= and the like",
        );
    }
    let equality = Regex::new(
        r"[=!]=\s*decimal\(|decimal\([^)]*\)\s*[=!]=|contains\w*\(\s*\[?\s*decimal\(|decimal\([^)]*\)\s*[\],]",
    )?;
    if sources
        .iter()
        .any(|text| equality.is_match(text) && ["forbid", "unless", "!"].iter().any(|word| text.contains(word)))
    {
        draft.block("a test for equality with a decimal, which a whole number never passes here,");
    }
    let entities = table.text("entities_json")?.filter(|text| !text.trim().is_empty()).map(|text| {
        let mut entities: Value = serde_json::from_str(&text).context("cedar.entities_json is not JSON")?;
        rename_in_entities(&mut entities, false);
        anyhow::Ok(entities)
    });
    let entities = entities.transpose()?.filter(|entities| *entities != json!([]));
    draft.report_unread(&table, "");
    Ok(json!({"policies": policies, "entities": entities.map(|entities| entities.to_string())}))
}

/// A type of the user's own named `Group` must not start to take its members from tokens.
fn rename_type(text: &str) -> String {
    if text.contains("THVGroup") {
        text.replacen("THVGroup", "Group", 1)
    } else {
        text.replacen("Group", "StaticGroup", 1)
    }
}

fn rename_in_entities(value: &mut Value, is_uid: bool) {
    match value {
        Value::String(text) if is_uid && matches!(text.split("::").next(), Some("Group" | "THVGroup")) => {
            *text = rename_type(text)
        }
        Value::Array(items) => items.iter_mut().for_each(|item| rename_in_entities(item, is_uid)),
        Value::Object(fields) => fields.iter_mut().for_each(|(key, inner)| {
            rename_in_entities(
                inner,
                matches!(key.as_str(), "uid" | "parents" | "__entity") || (is_uid && key == "type"),
            );
        }),
        _ => {}
    }
}

fn pdp(mut table: Table, draft: &mut Draft) -> anyhow::Result<Value> {
    let mut http = table.table("http")?.context("pdp.http is missing")?;
    let mut context = table.table("context")?.unwrap_or_default();
    let mapping = table.text("claim_mapping")?;
    if mapping.is_none() {
        draft.warn("pdp.claim_mapping is missing, so it is taken to be standard");
    }
    draft.warn(format!(
        "the decision point is told that the server is {}, the route's name; --route sets it",
        draft.route.name
    ));
    let insecure = http.take::<bool>("insecure_skip_verify")?.filter(|insecure| *insecure);
    let spec = json!({
        "url": http.require::<String>("url")?,
        "timeoutSeconds": http.take::<u64>("timeout")?.filter(|seconds| *seconds > 0),
        "claimMapping": mapping,
        "includeArgs": context.take::<bool>("include_args")?,
        "includeOperation": context.take::<bool>("include_operation")?,
        "tls": insecure.map(|_| json!({"insecureSkipVerify": true})),
    });
    [http, context, table].iter().for_each(|table| draft.report_unread(table, ""));
    Ok(spec)
}
