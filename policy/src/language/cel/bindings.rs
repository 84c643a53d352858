//! Builds the variables of one evaluation, with only the fields that the expression reads.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashMap},
};

use base64::{Engine, prelude::BASE64_STANDARD};
use cel::{
    Context,
    common::{
        types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt},
        value::Val,
    },
};
use serde_json::{Map, Value};

use super::{
    Facts, Fault, Reads, RequestContext,
    analysis::{Analysis, fields_of},
    budget,
};
use crate::{
    config::{Backend, Protocol},
    language::lazy_value::Content,
};

type Boxed<'v> = Box<dyn Val + 'v>;

pub(super) fn bind<'v>(
    variables: &mut Context<'_, 'v>,
    analysis: &'v Analysis,
    context: &'v RequestContext<'_>,
    facts: Option<&'v Facts<'_>>,
    alias: Option<&'v str>,
) -> Result<(), Fault> {
    let binder = Binder { context, facts, alias, possible_keys: &analysis.possible_keys };
    for (name, reads) in &analysis.reads.keys {
        if let Some(value) = binder.value(&mut vec![name], reads)? {
            variables.add_variable_as_val(name, value);
        }
    }
    Ok(())
}

struct Binder<'v, 'a, 'b> {
    context: &'v RequestContext<'a>,
    facts: Option<&'v Facts<'b>>,
    /// Stands in for the item's name.
    alias: Option<&'v str>,
    possible_keys: &'v BTreeSet<String>,
}

impl<'v> Binder<'v, '_, '_> {
    /// The value at a path, if this request has one.
    fn value(&self, path: &mut Vec<&'v str>, reads: &'v Reads) -> Result<Option<Boxed<'v>>, Fault> {
        if matches!(path.as_slice(), ["mcp", kind] if *kind != "method" && self.facts.is_none_or(|f| f.kind.as_str() != *kind))
        {
            return Ok(None);
        }
        let Some(fields) = fields_of(path) else { return self.field(path, reads) };
        let mut entries = Vec::new();
        for (field, under) in fields.iter().filter_map(|field| Some((*field, reads.at(field)?))) {
            path.push(field);
            entries.extend(self.value(path, under)?.map(|value| (field.into(), value)));
            path.pop();
        }
        Ok(Some(map(entries)))
    }

    fn field(&self, path: &[&str], reads: &'v Reads) -> Result<Option<Boxed<'v>>, Fault> {
        let RequestContext { route, caller, request, .. } = self.context;
        if matches!(path, ["request" | "source", _]) {
            self.context.forbid_caching();
        }
        Ok(Some(match (path, self.facts) {
            (["jwt"], _) => object(caller.claims(), reads)?,
            (["mcp", "method"], _) => string(request.mcp_method),
            (["mcp", _, "name"], Some(facts)) => string(self.alias.unwrap_or(facts.names.own())),
            (["mcp", _, "target"], Some(facts)) => string(facts.target),
            (["mcp", _, "mode"], Some(facts)) => string(facts.mode_name()),
            (["mcp", _, "annotations"], Some(facts)) => object(facts.annotations(), reads)?,
            (["mcp", _, "arguments"], Some(facts)) => self.arguments(facts, reads)?,
            (["request", "method"], _) => string(request.method),
            (["request", "path"], _) => string(request.path),
            (["request", "host"], _) => string(request.host.to_ascii_lowercase()),
            (["request", "headers"], _) => self.headers(reads)?,
            (["request", "query"], _) => self.query(reads)?,
            (["route", "namespace"], _) => string(route.namespace.as_str()),
            (["route", "name"], _) => string(route.name.as_str()),
            (["source", "address"], _) => return Ok(request.source.map(|ip| string(ip.to_canonical().to_string()))),
            _ => return Ok(None),
        }))
    }

    fn arguments(&self, facts: &'v Facts<'_>, reads: &'v Reads) -> Result<Boxed<'v>, Fault> {
        let mut entries = Vec::new();
        if reads.has_content() {
            for (argument, value) in facts.arguments()?.select(reads, self.possible_keys)? {
                let value: Boxed<'v> = match value.zip(reads.at(&argument.name)) {
                    Some((Content::Json(value), under)) => json(value, under)?,
                    Some((Content::Text(Cow::Borrowed(text)), _)) => string(text),
                    Some((Content::Text(Cow::Owned(text)), _)) => string(text),
                    None => Box::new(CelNull),
                };
                entries.push(((&*argument.name).into(), value));
            }
        }
        Ok(map(entries))
    }

    /// Repeated headers are joined with commas, and a fixed name is found in any case.
    fn headers(&self, reads: &Reads) -> Result<Boxed<'v>, Fault> {
        let (mut headers, mut bytes, mut unclear) = (BTreeMap::<String, String>::new(), 0, None);
        self.context.request.headers.visit(&mut |name, value| {
            let respelt =
                reads.keys.keys().map(String::as_str).filter(|key| *key != name && key.eq_ignore_ascii_case(name));
            for key in respelt.chain(reads.at(name).map(|_| name)) {
                bytes += 64 + value.len();
                let mut value = Cow::Borrowed(value);
                if mirrors_body(name) && reads.at(key).is_some_and(Reads::has_content) {
                    // A server reads one of several values, never their list.
                    match decode_mirrored(&value).filter(|_| !headers.contains_key(key)) {
                        Some(decoded) => value = Cow::Owned(decoded),
                        None => unclear = Some(name.to_owned()),
                    }
                }
                headers
                    .entry(key.to_owned())
                    .and_modify(|all| all.extend([", ", &value]))
                    .or_insert_with(|| value.into());
            }
        });
        budget::charge(bytes / 64)?;
        if let Some(name) = unclear {
            return Err(self.context.fail(|| format!("the header {name} is repeated, or is not valid Base64 of text")));
        }
        Ok(map(headers.into_iter().map(|(name, value)| (name.into(), string(value)))))
    }

    /// The query parameters that reach the item's backend. For an `http` rule, those that reach any backend.
    fn query(&self, reads: &Reads) -> Result<Boxed<'v>, Fault> {
        let route = self.context.route;
        let backends = self.facts.and_then(|facts| route.backends.get(facts.backend()));
        let backends = backends.map_or(route.backends.as_slice(), std::slice::from_ref);
        let forwards = |backend: &Backend, name: &str| {
            backend.forward_query.iter().any(|listed| listed == name)
                || (backend.forward_query.is_empty() && route.protocol == Protocol::Http)
        };
        let (mut query, mut bytes, mut repeated) = (BTreeMap::new(), 0, None);
        self.context.request.headers.visit_query(&mut |name, value| {
            if reads.at(name).is_some() && backends.iter().any(|backend| forwards(backend, name)) {
                bytes += 64 + value.len();
                if query.insert(name.to_owned(), value.to_owned()).is_some() {
                    repeated = Some(name.to_owned());
                }
            }
        });
        budget::charge(bytes / 64)?;
        if let Some(name) = repeated {
            return Err(self.context.fail(|| format!("the query parameter {name} is repeated")));
        }
        Ok(map(query.into_iter().map(|(name, value)| (name.into(), string(value)))))
    }
}

/// Whether MCP lets the header's value be written as `=?base64?…?=`.
fn mirrors_body(header: &str) -> bool {
    header == "mcp-name" || header.starts_with("mcp-param-")
}

/// The value as a server reads it. Nothing if servers could disagree, as they may on a marker in upper case.
fn decode_mirrored(value: &str) -> Option<String> {
    const MARKER: &str = "=?base64?";
    let wrapped = value.trim_matches([' ', '\t']).strip_suffix("?=").and_then(|it| it.split_at_checked(MARKER.len()));
    match wrapped {
        Some((MARKER, encoded)) => String::from_utf8(BASE64_STANDARD.decode(encoded).ok()?).ok(),
        Some((marker, _)) if marker.eq_ignore_ascii_case(MARKER) => None,
        _ => Some(value.to_owned()),
    }
}

fn string<'v>(text: impl Into<CelString<'v>>) -> Boxed<'v> {
    Box::new(text.into())
}

fn map<'v>(entries: impl IntoIterator<Item = (CelString<'v>, Boxed<'v>)>) -> Boxed<'v> {
    let entries = entries.into_iter().map(|(key, value)| (CelMapKey::String(key), value));
    Box::new(CelMap::from(entries.collect::<HashMap<_, _>>()))
}

fn object<'v>(fields: &'v Map<String, Value>, reads: &Reads) -> Result<Boxed<'v>, Fault> {
    budget::charge(fields.len() / 4)?;
    let read = fields.iter().filter_map(|(key, value)| Some((key, value, reads.at(key)?)));
    let entries = read.map(|(key, value, under)| Ok((key.as_str().into(), json(value, under)?)));
    Ok(map(entries.collect::<Result<Vec<_>, Fault>>()?))
}

fn json<'v>(value: &'v Value, reads: &Reads) -> Result<Boxed<'v>, Fault> {
    Ok(match value {
        Value::Null => Box::new(CelNull),
        Value::Bool(flag) => Box::new(CelBool::from(*flag)),
        Value::Number(number) => match (number.as_i64(), number.as_u64()) {
            (Some(whole), _) => Box::new(CelInt::from(whole)),
            (None, Some(large)) => Box::new(CelUInt::from(large)),
            (None, None) => Box::new(CelDouble::from(number.as_f64().ok_or(Fault::Failed)?)),
        },
        Value::String(text) => string(text.as_str()),
        Value::Array(items) => {
            // Fixed keys and tests for presence see no entry of a list.
            let items = if reads.whole { items.as_slice() } else { &[] };
            budget::charge(items.len() / 4)?;
            Box::new(CelList::from(items.iter().map(|item| json(item, reads)).collect::<Result<Vec<_>, _>>()?))
        }
        Value::Object(fields) => object(fields, reads)?,
    })
}
