//! A policy's static entities.

use std::collections::{HashMap, HashSet};

use cedar_policy::{Entities, Entity, EntityUid, EvalResult, RestrictedExpression};
use serde_json::{Value, json};

use super::evaluator::group_name;
use crate::{Position, diagnostic::Flaw};

const MAX_BYTES: usize = 1 << 20;
const MAX_GENERATIONS: usize = 32;
const MAX_ANCESTORS: usize = 100_000;

#[derive(Default)]
pub(crate) struct StaticEntities {
    entities: HashMap<EntityUid, StaticEntity>,
    /// The groups that they declare, belong to or name.
    pub(super) groups: HashSet<String>,
    /// A name or a string among them may start with a slash.
    pub(super) has_slash: bool,
}

pub(super) struct StaticEntity {
    pub attributes: HashMap<String, RestrictedExpression>,
    pub tags: Vec<(String, RestrictedExpression)>,
    pub ancestors: HashSet<EntityUid>,
    /// The entities that its attributes and tags name.
    pub links: Vec<EntityUid>,
    /// How many values its attributes and tags hold.
    pub values: usize,
}

impl StaticEntities {
    pub fn parse(text: &str) -> Result<Self, Flaw> {
        if text.trim().is_empty() {
            return Ok(Self::default());
        }
        if text.len() > MAX_BYTES {
            return Err(format!("the entities are limited to {MAX_BYTES} bytes").into());
        }
        let mut entities: Vec<Value> = serde_json::from_str(text).map_err(|error| Flaw {
            message: format!("this is not a JSON array: {error}"),
            position: Some(Position { line: error.line().max(1), column: error.column().max(1) }),
        })?;
        entities.iter_mut().try_for_each(complete)?;
        check_hierarchy(&entities)?;
        stacker::maybe_grow(8 << 20, 16 << 20, || {
            let parsed = Entities::from_json_value(entities.into(), None).map_err(|error| causes(&error))?;
            parsed
                .into_iter()
                .map(|entity| Ok((entity.uid(), StaticEntity::new(entity)?)))
                .collect::<Result<_, Flaw>>()
                .map(|entities| Self::new(entities, text.contains('/')))
        })
    }

    fn new(entities: HashMap<EntityUid, StaticEntity>, has_slash: bool) -> Self {
        let named = entities.iter().flat_map(|(uid, entity)| entity.ancestors.iter().chain(&entity.links).chain([uid]));
        Self { groups: named.filter_map(group_name).collect(), entities, has_slash }
    }

    pub(super) fn get(&self, uid: &EntityUid) -> Option<&StaticEntity> {
        self.entities.get(uid)
    }
}

impl StaticEntity {
    fn new(entity: Entity) -> Result<Self, Flaw> {
        let mut found = Found::default();
        for (_, value) in entity.attrs() {
            expression(&value.map_err(|error| error.to_string())?, &mut found)?;
        }
        let mut tags = Vec::new();
        for (name, value) in entity.tags() {
            tags.push((name.to_owned(), expression(&value.map_err(|error| error.to_string())?, &mut found)?));
        }
        let (_, attributes, ancestors) = entity.into_inner();
        Ok(Self { attributes, tags, ancestors, links: found.links, values: found.values })
    }
}

#[derive(Default)]
struct Found {
    links: Vec<EntityUid>,
    values: usize,
}

/// A value as an expression again.
fn expression(value: &EvalResult, found: &mut Found) -> Result<RestrictedExpression, Flaw> {
    found.values += 1;
    Ok(match value {
        EvalResult::Bool(flag) => RestrictedExpression::new_bool(*flag),
        EvalResult::Long(number) => RestrictedExpression::new_long(*number),
        EvalResult::String(text) => RestrictedExpression::new_string(text.clone()),
        EvalResult::EntityUid(uid) => {
            found.links.push(uid.clone());
            RestrictedExpression::new_entity_uid(uid.clone())
        }
        EvalResult::Set(items) => RestrictedExpression::new_set(
            items.iter().map(|item| expression(item, found)).collect::<Result<Vec<_>, _>>()?,
        ),
        EvalResult::Record(fields) => {
            let fields = fields.iter().map(|(name, item)| Ok((name.clone(), expression(item, found)?)));
            RestrictedExpression::new_record(fields.collect::<Result<Vec<_>, Flaw>>()?).map_err(|e| e.to_string())?
        }
        EvalResult::ExtensionValue(call) => call.parse().map_err(|error| causes(&error))?,
    })
}

/// Turns the short forms into Cedar's own: a uid as `Type::id`, and `attrs` or `parents` left out.
fn complete(entity: &mut Value) -> Result<(), Flaw> {
    let fields = entity.as_object_mut().ok_or("each entity must be an object")?;
    if let Some(unknown) = fields.keys().find(|key| !["uid", "attrs", "parents", "tags"].contains(&key.as_str())) {
        return Err(format!("an entity has uid, attrs, parents and tags, but no `{unknown}`").into());
    }
    fields.entry("attrs").or_insert_with(|| json!({}));
    if let Value::Array(parents) = fields.entry("parents").or_insert_with(|| json!([])) {
        parents.iter_mut().try_for_each(complete_uid)?;
    }
    fields.get_mut("uid").map_or(Ok(()), complete_uid)
}

fn complete_uid(uid: &mut Value) -> Result<(), Flaw> {
    let Value::String(text) = uid else { return Ok(()) };
    *uid = match (text.parse::<EntityUid>(), text.split_once("::")) {
        (Ok(quoted), _) => json!({"type": quoted.type_name().to_string(), "id": quoted.id().unescaped()}),
        (Err(_), Some((kind, id))) => json!({"type": kind, "id": id}),
        (Err(_), None) => return Err(format!("the uid `{text}` must have the form Type::id").into()),
    };
    Ok(())
}

/// The library stores every ancestor of every entity, which a short text can make millions.
fn check_hierarchy(entities: &[Value]) -> Result<(), Flaw> {
    fn key(uid: &Value) -> [Option<&str>; 2] {
        ["type", "id"].map(|field| uid.get("__entity").unwrap_or(uid).get(field)?.as_str())
    }
    // Each round counts the paths that lead up from each entity and are one step longer.
    let mut paths: HashMap<_, usize> = HashMap::new();
    for _ in 0..=MAX_GENERATIONS {
        let mut longer: HashMap<_, usize> = HashMap::new();
        for entity in entities {
            let parents = entity.get("parents").and_then(Value::as_array).into_iter().flatten();
            let count: usize = parents.map(|parent| 1 + paths.get(&key(parent)).unwrap_or(&0)).sum();
            *longer.entry(entity.get("uid").map(key).unwrap_or_default()).or_default() += count;
        }
        if longer.values().sum::<usize>() > MAX_ANCESTORS {
            return Err(format!("the entities are limited to {MAX_ANCESTORS} ancestors in all").into());
        }
        if longer == paths {
            return Ok(());
        }
        paths = longer;
    }
    Err(format!("the parents form a cycle, or go deeper than {MAX_GENERATIONS} levels").into())
}

fn causes(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}
