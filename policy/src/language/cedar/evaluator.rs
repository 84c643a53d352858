//! The request and the entities that one statement is evaluated against.
//!
//! Only the claims and arguments that the statement names are converted, so no other can spoil it.

use std::{
    cell::OnceCell,
    collections::{BTreeSet, HashMap, HashSet},
    sync::LazyLock,
};

use cedar_policy::{
    Authorizer, Context, Decision, Entities, Entity, EntityId, EntityTypeName, EntityUid, PolicySet, Request,
    RestrictedExpression,
};
use serde_json::Value;

use super::{
    StaticEntities,
    comparisons::Comparison,
    statement::{Leaf, Statement},
    values::{self, Converter, Rounding},
};
use crate::{
    Kind,
    caller::{Facet, slash_spellings, with_other_slash},
    language::{
        Facts, budget,
        coercion::any,
        formula::{Fault, Truth},
        lazy_value::Content,
        readings,
        reads::Reads,
    },
};

/// The annotations that are attributes of a tool.
pub(super) const HINTS: [&str; 4] = ["readOnlyHint", "destructiveHint", "idempotentHint", "openWorldHint"];

const STEPS_PER_ENTITY: usize = 16;
const STEPS_PER_PROBE: usize = 8;

pub(super) fn action_name(kind: Kind) -> &'static str {
    match kind {
        Kind::Tool => "call_tool",
        Kind::Prompt => "get_prompt",
        Kind::Resource => "read_resource",
    }
}

pub(super) fn entity_type(kind: Kind) -> &'static str {
    match kind {
        Kind::Tool => "Tool",
        Kind::Prompt => "Prompt",
        Kind::Resource => "Resource",
    }
}

pub(super) fn uid(kind: &str, id: &str) -> Result<EntityUid, Fault> {
    static TYPES: LazyLock<Vec<(&str, EntityTypeName)>> = LazyLock::new(|| {
        let names = "Client Group Action Tool Prompt Resource MCP Namespace Mcpgate::Anonymous Mcpgate::Opaque";
        names.split(' ').filter_map(|name| Some((name, name.parse().ok()?))).collect()
    });
    let (_, kind) = TYPES.iter().find(|(name, _)| *name == kind).ok_or(Fault::Failed)?;
    Ok(EntityUid::from_type_name_and_id(kind.clone(), EntityId::new(id)))
}

pub(super) fn group_name(entity: &EntityUid) -> Option<String> {
    let kind = entity.type_name();
    (kind.basename() == "Group" && kind.namespace_components().next().is_none())
        .then(|| entity.id().unescaped().to_owned())
}

type Attributes = HashMap<String, RestrictedExpression>;

pub(super) struct Evaluator<'a, 'f> {
    statement: &'a Statement,
    statics: &'a StaticEntities,
    facts: &'a Facts<'f>,
    /// The item's name in this evaluation.
    name: &'a str,
    /// Another name of the same item. The attributes and tags declared for that name apply too.
    other_name: Option<&'a str>,
    /// Each of the caller's groups also counts with its leading slash added or removed.
    respells_groups: bool,
    /// One input, or two if a number had to be rounded. Leaves that read no argument use the first cell.
    inputs: [OnceCell<Result<Vec<Input>, Fault>>; 2],
}

struct Input {
    request: Request,
    entities: Entities,
}

impl<'a, 'f> Evaluator<'a, 'f> {
    pub fn new(
        statement: &'a Statement,
        statics: &'a StaticEntities,
        facts: &'a Facts<'f>,
        name: &'a str,
        other_name: Option<&'a str>,
        respells_groups: bool,
    ) -> Self {
        Self { statement, statics, facts, name, other_name, respells_groups, inputs: Default::default() }
    }

    pub fn truth(&self, leaf: &Leaf) -> Truth {
        self.try_truth(leaf).unwrap_or_else(Truth::from)
    }

    fn try_truth(&self, leaf: &Leaf) -> Result<Truth, Fault> {
        let Leaf { probe, uses, known_operands, is_membership, .. } = leaf;
        let caller = self.facts.context.caller;
        let partly_known = uses.groups && caller.has_unread_groups;
        if (uses.groups && caller.names(Facet::Group).is_none())
            || (partly_known && !is_membership)
            || caller.withheld().iter().any(|claim| uses.claims.at(claim).is_some())
        {
            return Err(Fault::Withheld);
        }
        for (name, reads) in uses.claims.keys.iter().filter(|(_, reads)| !reads.keys.is_empty()) {
            caller.claims().get(name).map_or(Ok(()), |value| self.check_selections(value, reads))?;
        }
        let reads_arguments = uses.arguments.has_content();
        if reads_arguments && self.facts.arguments_unknown() {
            known_operands.iter().try_for_each(|operand| self.ask(operand, false).map(drop))?;
            return Ok(Truth::ANY);
        }
        let mut text_bytes = 1024;
        if reads_arguments {
            let read = self.facts.arguments()?.select(&uses.arguments, &uses.attributes)?;
            if read.iter().any(|(argument, _)| argument.name.ends_with("_present")) {
                return Err(self.facts.context.fail(|| "an argument's own name ends in `_present`".into()));
            }
            for (argument, value) in &read {
                if let (Some(Content::Json(value)), Some(reads)) = (value, uses.arguments.keys.get(&*argument.name)) {
                    self.check_selections(value, reads)?;
                }
            }
            text_bytes += read.iter().map(|(argument, _)| argument.size()).sum::<usize>();
        }
        budget::charge(uses.steps.saturating_add(uses.pattern_length.saturating_mul(text_bytes) / 256))?;
        let as_written = self.ask(probe, reads_arguments)?;
        // The leaf's address identifies it within its statement.
        let converted = self.depends_on_conversion(leaf, as_written)?
            && readings::is_lenient_at(std::ptr::from_ref(leaf).addr() as u64);
        match as_written != converted {
            false if partly_known => Err(Fault::Withheld),
            holds => Ok(holds.into()),
        }
    }

    fn check_selections(&self, value: &Value, reads: &Reads) -> Result<(), Fault> {
        if values::selects_from_opaque(value, reads, 0) {
            return Err(self.facts.context.fail(|| "a field is read from a value that Cedar cannot hold".into()));
        }
        Ok(())
    }

    /// Whether the leaf may have the other value once arguments are converted. A comparison deeper inside the leaf is
    /// assumed to change it, and so is the `_present` marker of a string that holds JSON.
    fn depends_on_conversion(&self, leaf: &Leaf, as_written: bool) -> Result<bool, Fault> {
        let [_, with_arguments] = &self.inputs;
        let Some(Input { request, entities }) = with_arguments.get().and_then(|inputs| inputs.as_ref().ok()?.first())
        else {
            return Ok(false);
        };
        let marked = leaf.uses.attributes.iter().filter_map(|it| it.strip_prefix("arg_")?.strip_suffix("_present"));
        if any(marked, |name| self.facts.arguments()?.holds_json(name))? {
            return Ok(true);
        }
        let could_change = |comparison: &&Comparison| !(comparison.is_whole_leaf && as_written);
        any(leaf.comparisons.iter().filter(could_change), |it| it.depends_on_conversion(request, entities))
    }

    fn ask(&self, probe: &PolicySet, with_arguments: bool) -> Result<bool, Fault> {
        static AUTHORIZER: LazyLock<Authorizer> = LazyLock::new(Authorizer::new);
        let [without, with] = &self.inputs;
        let inputs = if with_arguments { with } else { without }.get_or_init(|| self.inputs(with_arguments));
        let mut agreed = None;
        for Input { request, entities } in inputs.as_ref().map_err(|fault| *fault)? {
            budget::charge(STEPS_PER_PROBE)?;
            let response = super::with_stack(|| AUTHORIZER.is_authorized(request, probe, entities));
            if let Some(cedar_policy::AuthorizationError::PolicyEvaluationError(error)) =
                response.diagnostics().errors().next()
            {
                return Err(self.facts.context.fail(|| error.inner().to_string()));
            }
            let holds = response.decision() == Decision::Allow;
            if *agreed.get_or_insert(holds) != holds {
                return Err(self.facts.context.fail(|| "the answer depends on a number's fifth decimal place".into()));
            }
        }
        agreed.ok_or(Fault::Failed)
    }

    fn inputs(&self, with_arguments: bool) -> Result<Vec<Input>, Fault> {
        let converter = Converter::new(Rounding::TowardZero);
        let mut inputs = vec![self.input(&converter, with_arguments)?];
        if converter.has_rounded() {
            inputs.push(self.input(&Converter::new(Rounding::AwayFromZero), with_arguments)?);
        }
        Ok(inputs)
    }

    fn input(&self, converter: &Converter, with_arguments: bool) -> Result<Input, Fault> {
        let Facts { context, kind, .. } = self.facts;
        let claims = self.claims(converter)?;
        let arguments = if with_arguments { self.arguments(converter)? } else { Attributes::new() };
        let values =
            Context::from_pairs(claims.clone().into_iter().chain(arguments.clone())).map_err(|_| Fault::Failed)?;

        let principal =
            context.caller.subject().map_or_else(|| uid("Mcpgate::Anonymous", ""), |sub| uid("Client", sub))?;
        let groups = self.groups()?;
        let action = uid("Action", action_name(*kind))?;
        let resource = uid(entity_type(*kind), self.name)?;
        let other_name = self.other_name.map(|other_name| uid(entity_type(*kind), other_name)).transpose()?;
        let (server, namespace) = (uid("MCP", &context.route.name)?, uid("Namespace", &context.route.namespace)?);
        let mut attributes = self.item_attributes(converter)?;
        attributes.extend(arguments);
        let declared = other_name.and_then(|other_name| self.statics.get(&other_name));
        budget::charge(declared.map_or(0, |entity| entity.values))?;
        let tags = declared.into_iter().flat_map(|entity| entity.tags.clone()).collect();
        attributes.extend(declared.into_iter().flat_map(|entity| entity.attributes.clone()));

        let mut entities =
            EntitySet { statics: self.statics, entities: HashMap::new(), wanted: self.statement.literals.clone() };
        entities.wanted.extend(declared.into_iter().flat_map(|entity| entity.links.clone()).chain([action.clone()]));
        entities.add(principal.clone(), claims, Attributes::new(), groups)?;
        entities.add(resource.clone(), attributes, tags, vec![server.clone()])?;
        entities.add(server, Attributes::new(), Attributes::new(), vec![namespace.clone()])?;
        entities.wanted.push(namespace);
        let request = Request::new(principal, action, resource, values, None).map_err(|_| Fault::Failed)?;
        Ok(Input { request, entities: entities.finish()? })
    }

    /// The caller's groups that the policy names. No other can matter, because claims and arguments are never entities.
    fn groups(&self) -> Result<Vec<EntityUid>, Fault> {
        let Self { statement, statics, .. } = *self;
        let Some(own) = self.facts.context.caller.name_set(Facet::Group).filter(|_| statement.uses.groups) else {
            return Ok(Vec::new());
        };
        let named = statement.groups.len() + statics.groups.len();
        budget::charge(own.len().min(named) / 4)?;
        let mut groups: Vec<String> = if named < own.len() {
            let spellings = statement.groups.iter().chain(&statics.groups).flat_map(|group| slash_spellings(group));
            spellings.filter(|group| own.contains(group)).collect::<BTreeSet<_>>().into_iter().collect()
        } else {
            own.iter().map(str::to_owned).collect()
        };
        if self.respells_groups {
            groups.extend(groups.iter().map(|group| with_other_slash(group)).collect::<Vec<_>>());
        }
        let is_named = |group: &&String| statement.groups.contains(*group) || statics.groups.contains(*group);
        groups.iter().filter(is_named).map(|group| uid("Group", group)).collect()
    }

    fn claims(&self, converter: &Converter) -> Result<Attributes, Fault> {
        let mut attributes = Attributes::new();
        let (caller, uses) = (self.facts.context.caller, &self.statement.uses);
        for (name, value) in caller.claims() {
            if let Some(reads) = uses.claims.at(name) {
                // A long list that is only searched is cut down to the entries that are looked for.
                let found: Option<Value> = caller.long_list(value).filter(|_| !reads.has_content()).map(|entries| {
                    uses.sought.get(name).into_iter().flatten().filter(|it| entries.contains(it)).cloned().collect()
                });
                let value = found.as_ref().unwrap_or(value);
                let respelt = self.respells_groups.then(|| self.with_respelt_groups(name, value));
                let value = respelt.as_ref().unwrap_or(value);
                attributes.extend(converter.convert(value)?.map(|value| (format!("claim_{name}"), value)));
            }
        }
        Ok(attributes)
    }

    /// A claim in which each list of groups has both spellings, and a lone group has its other one.
    fn with_respelt_groups(&self, name: &str, claim: &Value) -> Value {
        let mut claim = claim.clone();
        for path in &self.facts.context.caller.group_claims {
            let groups = match path.strip_prefix(name) {
                Some("") => Some(&mut claim),
                rest => rest
                    .and_then(|rest| rest.strip_prefix('.'))
                    .and_then(|rest| rest.split('.').try_fold(&mut claim, |value, key| value.get_mut(key))),
            };
            match groups {
                Some(Value::String(group)) => *group = with_other_slash(group),
                Some(Value::Array(groups)) => {
                    let respelt: Vec<_> = groups.iter().filter_map(Value::as_str).map(with_other_slash).collect();
                    groups.extend(respelt.into_iter().map(Value::String));
                }
                _ => {}
            }
        }
        claim
    }

    /// A leaf that reads an unreadable or ambiguous argument fails before it gets this far.
    fn arguments(&self, converter: &Converter) -> Result<Attributes, Fault> {
        let (given, reads) = (self.facts.arguments()?, &self.statement.uses.arguments);
        let (mut attributes, mut markers) = (Attributes::new(), Vec::new());
        for (argument, value) in given.readable(reads) {
            let value = match value {
                Some(Content::Json(value)) => converter.convert(value)?,
                Some(Content::Text(text)) => Some(values::string(text.into_owned())?),
                // Where only presence is tested, any value will do.
                None => converter.convert(if argument.is_null() { &Value::Null } else { &Value::Bool(true) })?,
            };
            let name = &argument.name;
            attributes.extend(value.map(|value| (format!("arg_{name}"), value)));
            if !argument.is_scalar() {
                markers.push((format!("arg_{name}_present"), RestrictedExpression::new_bool(true)));
            }
        }
        attributes.extend(markers);
        Ok(attributes)
    }

    fn item_attributes(&self, converter: &Converter) -> Result<Attributes, Fault> {
        let Self { facts, name, .. } = *self;
        let mut attributes = Attributes::new();
        for attribute in &self.statement.uses.attributes {
            let value = match attribute.as_str() {
                "name" => name.into(),
                "uri" if facts.kind == Kind::Resource => name.into(),
                "feature" => facts.kind.as_str().into(),
                "operation" => facts.kind.operation().into(),
                "target" => facts.target.into(),
                "mode" => facts.mode_name().into(),
                hint if HINTS.contains(&hint) => facts.annotations().get(hint).and_then(Value::as_bool).into(),
                _ => continue,
            };
            attributes.extend(converter.convert(&value)?.map(|value| (attribute.clone(), value)));
        }
        Ok(attributes)
    }
}

/// The entities of a request, and those static ones that can be reached from them or from the statement.
struct EntitySet<'a> {
    statics: &'a StaticEntities,
    entities: HashMap<EntityUid, Entity>,
    wanted: Vec<EntityUid>,
}

impl EntitySet<'_> {
    /// Adds an entity. Its static attributes and tags override those from the request.
    fn add(
        &mut self,
        uid: EntityUid,
        mut attributes: Attributes,
        mut tags: Attributes,
        parents: Vec<EntityUid>,
    ) -> Result<(), Fault> {
        let declared = self.statics.get(&uid);
        let inherited = parents.iter().filter_map(|parent| self.statics.get(parent)).chain(declared);
        let mut ancestors: HashSet<EntityUid> = inherited.flat_map(|entity| entity.ancestors.iter().cloned()).collect();
        ancestors.extend(parents);
        if let Some(declared) = declared {
            attributes.extend(declared.attributes.clone());
            tags.extend(declared.tags.clone());
            self.wanted.extend(declared.links.iter().cloned());
        }
        budget::charge(STEPS_PER_ENTITY + 2 * ancestors.len() + declared.map_or(0, |entity| entity.values))?;
        let entity = Entity::new_with_tags(uid.clone(), attributes, ancestors, tags).map_err(|_| Fault::Failed)?;
        self.entities.insert(uid, entity);
        Ok(())
    }

    fn finish(mut self) -> Result<Entities, Fault> {
        while let Some(uid) = self.wanted.pop() {
            if self.statics.get(&uid).is_some() && !self.entities.contains_key(&uid) {
                self.add(uid, Attributes::new(), Attributes::new(), Vec::new())?;
            }
        }
        Entities::from_entities(self.entities.into_values(), None).map_err(|_| Fault::Failed)
    }
}
