//! Parses Cedar text, and splits each statement into leaves that the library evaluates one by one.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use cedar_policy::{
    ActionConstraint, EntityUid, Policy, PolicySet, PrincipalConstraint, ResourceConstraint,
    pst::{self, BinaryOp, Clause, Expr, Literal, PatternElem, UnaryOp, Var},
};
use miette::Diagnostic;

use super::{
    StaticEntities,
    comparisons::Comparison,
    evaluator::{action_name, entity_type, group_name},
    nesting,
};
use crate::{
    Caller, Kind, Position,
    caller::{Facet, slash_spellings, without_slash},
    config::Effect,
    diagnostic::{Flaw, did_you_mean},
    language::{Facts, formula::Formula, reads::Reads},
    uri,
};

const MAX_BYTES: usize = 256 * 1024;
const MAX_DEPTH: usize = 200;
/// Each level of comparisons inside comparisons stores and evaluates its operands once more.
const MAX_NESTED_COMPARISONS: usize = 8;

pub(crate) struct Statement {
    pub(super) field: String,
    /// Its `@id`, or else its field.
    pub(super) name: Arc<str>,
    pub(super) effect: Effect,
    /// The three parts of the scope and then the conditions. All must hold.
    pub(super) clauses: Vec<(&'static str, Formula<Leaf>)>,
    pub(super) uses: Uses,
    /// The entities that it names.
    pub(super) literals: Vec<EntityUid>,
    /// The groups among them.
    pub(super) groups: BTreeSet<String>,
    kinds: Vec<Kind>,
    /// The group that its scope requires, followed by its other spellings.
    only_group: Option<[String; 3]>,
    only_principal: Option<EntityUid>,
    only_resource: Option<EntityUid>,
}

pub(super) struct Leaf {
    /// One `permit` that holds exactly when the leaf is true.
    pub probe: PolicySet,
    pub uses: Uses,
    /// Probes of the operands that read no argument. If one fails, the leaf fails for all arguments.
    pub known_operands: Vec<PolicySet>,
    /// It is `principal in …`, which further groups cannot make false.
    pub is_membership: bool,
    pub comparisons: Vec<Comparison>,
}

/// What an expression looks at.
#[derive(Default)]
pub(super) struct Uses {
    /// Every attribute name.
    pub attributes: BTreeSet<String>,
    /// The names after `claim_`.
    pub claims: Reads,
    /// The strings that are looked for in each claim, as in `claim_groups.contains("a")`. In `claims`, such a use counts
    /// only as a test for presence.
    pub sought: BTreeMap<String, BTreeSet<String>>,
    /// The names after `arg_`.
    pub arguments: Reads,
    /// It asks what the caller is a member of.
    pub groups: bool,
    /// Its nodes, and the characters of its `like` patterns.
    pub steps: usize,
    pub pattern_length: usize,
    /// One of its strings, patterns or groups starts with a slash.
    has_slash: bool,
    tested: BTreeSet<String>,
}

impl Statement {
    /// The statements of `policies[index]`.
    pub fn parse_all(source: &str, index: usize) -> Result<Vec<Self>, Flaw> {
        if source.len() > MAX_BYTES {
            return Err(format!("one entry is limited to {MAX_BYTES} bytes; split it into several").into());
        }
        nesting::check(source)?;
        // The library builds and drops its syntax tree recursively before it applies the depth limit.
        let stack = (1 << 20) + source.len() * if cfg!(debug_assertions) { 4096 } else { 1024 };
        stacker::maybe_grow(stack, stack + (16 << 20), || {
            let set = PolicySet::from_str_with_depth_limit(source, MAX_DEPTH).map_err(|error| {
                let offset = error.labels().and_then(|mut labels| labels.next()).map_or(0, |label| label.offset());
                let help = error.help().map(|help| format!("; {help}")).unwrap_or_default();
                Flaw { message: format!("{error}{help}"), position: Some(Position::in_text(source, offset)) }
            })?;
            if set.num_of_templates() > 0 {
                return Err("nothing fills in `?principal` or `?resource`; name the entity".into());
            }
            // The library numbers them policy0, policy1 and so on.
            let mut policies: Vec<&Policy> = set.policies().collect();
            policies.sort_by_cached_key(|policy| (policy.id().to_string().len(), policy.id().to_string()));
            let field = |nth: usize| match policies.len() {
                1 => format!("cedar.policies[{index}]"),
                _ => format!("cedar.policies[{index}]#{}", nth + 1),
            };
            policies.iter().enumerate().map(|(nth, policy)| Self::new(policy, field(nth))).collect()
        })
    }

    fn new(policy: &Policy, field: String) -> Result<Self, Flaw> {
        let tree = policy.to_pst().map_err(|error| error.to_string())?;
        let body = tree.body();
        let mut clauses = Vec::new();
        let mut scope = |field, constrain: &dyn Fn(&mut pst::Template), groups| {
            let mut template = permit_all();
            constrain(&mut template);
            if template != permit_all() {
                let uses = Uses { groups, steps: 1, ..Uses::default() };
                clauses.push((
                    field,
                    Formula::Leaf(Leaf {
                        probe: probe(template)?,
                        uses,
                        known_operands: Vec::new(),
                        is_membership: groups,
                        comparisons: Vec::new(),
                    }),
                ));
            }
            Ok::<_, Flaw>(())
        };
        let by_group = matches!(policy.principal_constraint(),
            PrincipalConstraint::In(parent) | PrincipalConstraint::IsIn(_, parent) if parent.type_name().basename() != "Client");
        scope("principal", &|template| template.principal = body.principal.clone(), by_group)?;
        scope("action", &|template| template.action = body.action.clone(), false)?;
        scope("resource", &|template| template.resource = body.resource.clone(), false)?;
        let mut uses = Uses { groups: by_group, ..Uses::default() };
        for clause in body.clauses() {
            let (Clause::When(condition) | Clause::Unless(condition)) = clause;
            uses.visit(condition);
            clauses.push(match clause {
                Clause::When(_) => ("when", to_formula(condition)?),
                Clause::Unless(_) => ("unless", Formula::Not(Box::new(to_formula(condition)?))),
            });
        }
        uses.has_slash |= policy.entity_literals().iter().filter_map(group_name).any(|group| group.starts_with('/'));
        let acts_on = |kind: &Kind| match policy.action_constraint() {
            ActionConstraint::Eq(action) => action.id().unescaped() == action_name(*kind),
            ActionConstraint::Any | ActionConstraint::In(_) => true,
        };
        Ok(Self {
            name: policy.annotation("id").filter(|id| !id.is_empty()).unwrap_or(&field).into(),
            field,
            effect: if policy.effect() == cedar_policy::Effect::Permit { Effect::Allow } else { Effect::Deny },
            clauses,
            uses,
            literals: policy.entity_literals(),
            groups: policy.entity_literals().iter().filter_map(group_name).collect(),
            only_group: match policy.principal_constraint() {
                PrincipalConstraint::In(parent) | PrincipalConstraint::IsIn(_, parent) => {
                    group_name(&parent).as_deref().map(slash_spellings)
                }
                _ => None,
            },
            kinds: Kind::ALL.into_iter().filter(acts_on).collect(),
            only_principal: if let PrincipalConstraint::Eq(uid) = policy.principal_constraint() {
                Some(uid)
            } else {
                None
            },
            only_resource: if let ResourceConstraint::Eq(uid) = policy.resource_constraint() {
                Some(uid)
            } else {
                None
            },
        })
    }

    /// A part of the scope that fails by comparing names alone, which spares building the entities.
    pub(super) fn scope_mismatch(&self, facts: &Facts<'_>, statics: &StaticEntities) -> Option<&'static str> {
        let caller = facts.context.caller;
        if let Some(spellings @ [group, ..]) = &self.only_group
            && !statics.groups.contains(group)
            && !caller.has_unread_groups
            && let Some(groups) = caller.name_set(Facet::Group)
            && !spellings.iter().any(|own| without_slash(own) == without_slash(group) && groups.contains(own))
        {
            return Some("principal");
        }
        if self.only_principal.as_ref().is_some_and(|uid| caller.subject() != Some(uid.id().unescaped())) {
            return Some("principal");
        }
        if !self.kinds.contains(&facts.kind) {
            return Some("action");
        }
        let elsewhere = |uid: &EntityUid| facts.names.all().all(|name| name != uid.id().unescaped());
        self.only_resource.as_ref().is_some_and(elsewhere).then_some("resource")
    }

    /// Whether ignoring a leading slash on the caller's groups could make a forbid hold or a permit fail.
    pub(super) fn depends_on_slashes(&self, caller: &Caller, statics: &StaticEntities) -> bool {
        let reads = |claim: &String| {
            [claim, claim.split('.').next().unwrap_or(claim)].iter().any(|name| self.uses.claims.at(name).is_some())
        };
        (caller.has_slashed_groups || self.uses.has_slash || statics.has_slash)
            && (self.uses.groups || caller.group_claims.iter().any(reads))
            && (self.effect == Effect::Deny || self.clauses.iter().any(|(_, formula)| formula.has_negation()))
    }

    /// How many leaves it has, the parts of its scope included.
    pub fn conditions(&self) -> usize {
        self.clauses.iter().flat_map(|(_, formula)| formula.leaves()).map(|leaf| 1 + leaf.known_operands.len()).sum()
    }

    pub fn permits(&self) -> bool {
        self.effect == Effect::Allow
    }

    /// Whether it is a forbid that reads `claim_sub` without a test for its presence.
    pub fn forbids_without_sub(&self) -> bool {
        !self.permits() && self.uses.attributes.contains("claim_sub") && !self.uses.tested.contains("claim_sub")
    }

    /// What is legal in the statement but probably wrong.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings: Vec<String> = self.literals.iter().filter_map(entity_warning).collect();
        let optional = |name: &&String| {
            (name.starts_with("arg_") || name.starts_with("claim_"))
                && !["claim_sub", "claim_iss", "claim_exp"].contains(&name.as_str())
                && !self.uses.tested.contains(*name)
        };
        if let Some(name) = self.uses.attributes.iter().find(optional).filter(|_| self.effect == Effect::Deny) {
            warnings
                .push(format!("this forbid also denies whenever `{name}` is absent; test it with `has {name}` first"));
        }
        warnings
    }
}

fn entity_warning(uid: &EntityUid) -> Option<String> {
    let (kind, name) = (uid.type_name().to_string(), uid.id().unescaped());
    let actions = Kind::ALL.map(action_name);
    let types = ["Action", "Client", "Group", "MCP", "Namespace"].into_iter().chain(Kind::ALL.map(entity_type));
    match kind.as_str() {
        "Action" if !actions.contains(&name) => Some(format!("no request has {uid}{}", did_you_mean(name, actions))),
        "Resource" if uri::normalize(name).as_deref() != Some(name) => {
            Some(format!("{uid} is not a URI in normal form, so no permit matches it, and a forbid only that spelling"))
        }
        _ => {
            let near =
                types.clone().all(|known| known != kind).then(|| did_you_mean(kind.trim_start_matches("THV"), types));
            near.filter(|hint| !hint.is_empty()).map(|hint| format!("no request has an entity of type `{kind}`{hint}"))
        }
    }
}

impl Uses {
    fn of(expr: &Expr) -> Self {
        let mut uses = Self::default();
        uses.visit(expr);
        uses
    }

    fn visit(&mut self, expr: &Expr) {
        self.steps += 1;
        if let Some((claim, strings)) = search_of_claim(expr) {
            self.steps += strings.len() + 1;
            self.attributes.insert(format!("claim_{claim}"));
            self.claims.add(&[claim], false);
            self.has_slash |= strings.iter().any(|text| text.starts_with('/'));
            self.sought.entry(claim.to_owned()).or_default().extend(strings.into_iter().flat_map(slash_spellings));
            return;
        }
        if let Some((base, path, whole)) = attribute_path(expr) {
            self.read(&path, whole);
            if !matches!(base, Expr::Var(_)) {
                self.visit(base);
            }
            return;
        }
        match expr {
            Expr::Var(Var::Context) => (self.claims.whole, self.arguments.whole) = (true, true),
            Expr::BinaryOp { op: BinaryOp::In, left: member, .. } | Expr::Is { expr: member, in_expr: Some(_), .. } => {
                self.groups |= !matches!(**member, Expr::Var(Var::Action | Var::Resource));
            }
            Expr::Like { pattern, .. } => {
                self.pattern_length += pattern.len();
                self.has_slash |= pattern.first() == Some(&PatternElem::Char('/'));
            }
            Expr::Literal(Literal::String(text)) => self.has_slash |= text.starts_with('/'),
            Expr::Record(fields) => self.attributes.extend(fields.keys().cloned()),
            _ => {}
        }
        operands(expr).iter().for_each(|operand| self.visit(operand));
    }

    fn read(&mut self, path: &[&str], whole: bool) {
        for (depth, name) in path.iter().enumerate() {
            self.attributes.insert((*name).to_owned());
            if !whole {
                self.tested.insert((*name).to_owned());
            }
            let under = |key| -> Vec<&str> { [key].into_iter().chain(path.iter().skip(depth + 1).copied()).collect() };
            if let Some(claim) = name.strip_prefix("claim_") {
                self.claims.add(&under(claim), whole);
            }
            if let Some(argument) = name.strip_prefix("arg_") {
                self.arguments.add(&under(argument), whole);
                argument.strip_suffix("_present").into_iter().for_each(|marked| self.arguments.add(&[marked], false));
            }
        }
    }
}

/// The claim and the strings of `principal.claim_a.contains("b")`, or of `containsAny` or `containsAll` with strings.
fn search_of_claim(expr: &Expr) -> Option<(&str, Vec<&str>)> {
    fn text(expr: &Expr) -> Option<&str> {
        if let Expr::Literal(Literal::String(text)) = expr { Some(text) } else { None }
    }
    let Expr::BinaryOp { op, left, right } = expr else { return None };
    let Expr::GetAttr { expr: owner, attr } = &**left else { return None };
    let claim = attr.strip_prefix("claim_").filter(|_| matches!(**owner, Expr::Var(_)))?;
    let strings = match (op, &**right) {
        (BinaryOp::Contains, wanted) => vec![text(wanted)?],
        (BinaryOp::ContainsAny | BinaryOp::ContainsAll, Expr::Set(all)) => {
            all.iter().map(|wanted| text(wanted)).collect::<Option<_>>()?
        }
        _ => return None,
    };
    Some((claim, strings))
}

/// Splits `x.a.b` or `x has a.b` into `x`, the names, and whether the value is used.
fn attribute_path(expr: &Expr) -> Option<(&Expr, Vec<&str>, bool)> {
    let (inner, names, whole): (&Expr, Vec<&str>, _) = match expr {
        Expr::GetAttr { expr, attr } => (expr, vec![attr], true),
        Expr::HasAttr { expr, attrs } => (expr, attrs.iter().map(|attr| attr.as_str()).collect(), false),
        _ => return None,
    };
    let (base, outer, _) = attribute_path(inner).filter(|(.., used)| *used).unwrap_or((inner, Vec::new(), true));
    Some((base, [outer, names].concat(), whole))
}

/// The direct operands of any node, also of kinds that later versions of the library add.
fn operands(expr: &Expr) -> Vec<Expr> {
    let found = RefCell::new(Vec::new());
    let stop_at_operands = |node: &Expr| (!std::ptr::eq(node, expr)).then(|| found.borrow_mut().push(node.clone()));
    expr.reduce(&stop_at_operands, &|(), ()| (), ());
    found.into_inner()
}

fn to_formula(expr: &Expr) -> Result<Formula<Leaf>, Flaw> {
    let part = |operand: &Expr| to_formula(operand).map(Box::new);
    Ok(match expr {
        Expr::UnaryOp { op: UnaryOp::Not, expr } => Formula::Not(part(expr)?),
        Expr::BinaryOp { op: BinaryOp::And, left, right } => Formula::And(part(left)?, part(right)?),
        Expr::BinaryOp { op: BinaryOp::Or, left, right } => Formula::Or(part(left)?, part(right)?),
        Expr::BinaryOp { op: BinaryOp::NotEq, left, right } => Formula::Not(part(&equals(left, right))?),
        Expr::IfThenElse { cond, then_expr, else_expr } => Formula::If(part(cond)?, part(then_expr)?, part(else_expr)?),
        _ => {
            let uses = Uses::of(expr);
            let known = if uses.arguments.has_content() { known_operands(expr) } else { Vec::new() };
            let known_operands =
                known.iter().map(|operand| when(equals(operand, operand))).collect::<Result<_, _>>()?;
            let is_membership = matches!(expr, Expr::BinaryOp { op: BinaryOp::In, left, right }
                if matches!(**left, Expr::Var(Var::Principal)) && !Uses::of(right).groups);
            let mut comparisons = Vec::new();
            if uses.arguments.has_content() {
                find_comparisons(expr, true, 0, &mut comparisons)?;
            }
            Formula::Leaf(Leaf { probe: when(expr.clone())?, uses, known_operands, is_membership, comparisons })
        }
    })
}

/// Collects the comparisons that read an argument. `nesting` counts those around `expr`.
fn find_comparisons(expr: &Expr, is_leaf: bool, mut nesting: usize, found: &mut Vec<Comparison>) -> Result<(), Flaw> {
    if let Expr::BinaryOp { op, left, right } = expr
        && Comparison::is_operator(*op)
    {
        let sides = [left, right].map(|side| (&**side, Uses::of(side).arguments.has_content()));
        if sides.iter().all(|(_, reads_arguments)| !reads_arguments) {
            return Ok(());
        }
        nesting += 1;
        if nesting > MAX_NESTED_COMPARISONS {
            return Err(format!("comparisons of arguments can be nested {MAX_NESTED_COMPARISONS} deep").into());
        }
        found.push(Comparison::new(*op, sides, is_leaf)?);
    }
    operands(expr).iter().try_for_each(|operand| find_comparisons(operand, false, nesting, found))
}

/// The operands that are always evaluated, read no argument, and could fail.
fn known_operands(expr: &Expr) -> Vec<Expr> {
    match expr {
        Expr::Literal(_) | Expr::Var(_) => Vec::new(),
        _ if !Uses::of(expr).arguments.has_content() => vec![expr.clone()],
        Expr::IfThenElse { cond: first, .. } | Expr::BinaryOp { op: BinaryOp::And | BinaryOp::Or, left: first, .. } => {
            known_operands(first)
        }
        Expr::Is { expr, .. } => known_operands(expr),
        _ => operands(expr).iter().flat_map(known_operands).collect(),
    }
}

fn equals(left: &Expr, right: &Expr) -> Expr {
    Expr::BinaryOp { op: BinaryOp::Eq, left: Arc::new(left.clone()), right: Arc::new(right.clone()) }
}

fn permit_all() -> pst::Template {
    let (principal, resource) = (pst::PrincipalConstraint::Any, pst::ResourceConstraint::Any);
    pst::Template::new("leaf", pst::Effect::Permit, principal, pst::ActionConstraint::Any, resource)
}

fn when(condition: Expr) -> Result<PolicySet, Flaw> {
    probe(permit_all().try_with_clauses([Clause::When(Arc::new(condition))]).map_err(|error| error.to_string())?)
}

fn probe(template: pst::Template) -> Result<PolicySet, Flaw> {
    let policy = pst::StaticPolicy::try_from(template).map_err(|error| error.to_string())?;
    let policy = Policy::from_pst(policy.into()).map_err(|error| error.to_string())?;
    Ok(PolicySet::from_policies([policy]).map_err(|error| error.to_string())?)
}
