//! Builds the variables of one evaluation, with only the fields that the expression reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use cel::{
    Context,
    common::{
        types::{CelBool, CelDouble, CelInt, CelList, CelMap, CelMapKey, CelNull, CelString, CelUInt},
        value::Val,
    },
};
use serde_json::{Map, Value};

use super::{
    Facts, Fault, Reads, Scene,
    analysis::{Analysis, fields_of},
    budget,
};

type Boxed<'v> = Box<dyn Val + 'v>;

pub(super) fn bind<'v>(
    context: &mut Context<'_, 'v>,
    analysis: &'v Analysis,
    scene: &'v Scene<'_>,
    facts: Option<&'v Facts<'_>>,
    alias: Option<&'v str>,
) -> Result<(), Fault> {
    let binder = Binder { scene, facts, alias, loose: &analysis.loose };
    for (name, reads) in &analysis.reads.keys {
        if let Some(value) = binder.value(&mut vec![name], reads)? {
            context.add_variable_as_val(name, value);
        }
    }
    Ok(())
}

struct Binder<'v, 'a, 'b> {
    scene: &'v Scene<'a>,
    facts: Option<&'v Facts<'b>>,
    /// Stands in for the item's name.
    alias: Option<&'v str>,
    loose: &'v BTreeSet<String>,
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
        let Scene { route, caller, request, .. } = self.scene;
        if matches!(path, ["request" | "source", _]) {
            self.scene.unrepeatable();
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
            (["route", "namespace"], _) => string(route.namespace.as_str()),
            (["route", "name"], _) => string(route.name.as_str()),
            (["source", "address"], _) => return Ok(request.source.map(|ip| string(ip.to_canonical().to_string()))),
            _ => return Ok(None),
        }))
    }

    fn arguments(&self, facts: &'v Facts<'_>, reads: &'v Reads) -> Result<Boxed<'v>, Fault> {
        let mut entries = Vec::new();
        if reads.has_content() {
            for (argument, value) in facts.arguments()?.select(reads, self.loose)? {
                let value = value.zip(reads.at(&argument.name)).map(|(value, under)| json(value, under));
                entries.push((argument.name.as_str().into(), value.unwrap_or_else(|| Ok(Box::new(CelNull)))?));
            }
        }
        Ok(map(entries))
    }

    /// Repeated headers are joined with commas, and a fixed name is found in any case.
    fn headers(&self, reads: &Reads) -> Result<Boxed<'v>, Fault> {
        let (mut headers, mut bytes) = (BTreeMap::<String, String>::new(), 0);
        self.scene.request.headers.visit(&mut |name, value| {
            let respelt =
                reads.keys.keys().map(String::as_str).filter(|key| *key != name && key.eq_ignore_ascii_case(name));
            for key in respelt.chain(reads.at(name).map(|_| name)) {
                bytes += 64 + value.len();
                headers
                    .entry(key.to_owned())
                    .and_modify(|all| all.extend([", ", value]))
                    .or_insert_with(|| value.into());
            }
        });
        budget::charge(bytes / 64)?;
        Ok(map(headers.into_iter().map(|(name, value)| (name.into(), string(value)))))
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
