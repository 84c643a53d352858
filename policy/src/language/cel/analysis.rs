//! Checks an expression's variables, fields and functions, and works out what it reads.

use std::collections::BTreeSet;

use cel::{
    IdedExpr,
    common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, SourceInfo, operators},
};

use super::{Place, Reads, RegexAllowance, arguments_of};
use crate::{
    Kind, Position,
    diagnostic::{Flaw, did_you_mean},
};

/// Every variable, and every object under one, whose fields are fixed.
pub(super) fn fields_of(path: &[&str]) -> Option<&'static [&'static str]> {
    Some(match path {
        [] => &["jwt", "mcp", "request", "route", "source"],
        ["mcp"] => &["method", "tool", "prompt", "resource"],
        ["mcp", "tool"] => &["name", "target", "arguments", "mode", "annotations"],
        ["mcp", "prompt"] => &["name", "target", "arguments", "mode"],
        ["mcp", "resource"] => &["name", "target", "mode"],
        ["request"] => &["method", "path", "host", "headers", "query"],
        ["route"] => &["namespace", "name"],
        ["source"] => &["address"],
        _ => return None,
    })
}

/// Whether the path names a map whose keys come from outside. Any other path outside [`fields_of`] is a string.
fn is_open(path: &[&str]) -> bool {
    matches!(path, ["jwt"] | ["mcp", _, "arguments" | "annotations"] | ["request", "headers" | "query"])
}

/// `sub` is not among them, because an issuer's `subjectClaims` may name other claims.
const CLAIMS_OF_EVERY_TOKEN: [&str; 2] = ["iss", "exp"];
const HIDDEN_HEADERS: [&str; 3] = ["authorization", "cookie", "proxy-authorization"];
const TYPES: [&str; 10] = ["bool", "bytes", "double", "int", "list", "map", "null_type", "string", "type", "uint"];
const NAMESPACES: [&str; 3] = ["math", "optional", "strings"];

/// The library has a few more, which are left out because their cost cannot be told from their operands.
const FUNCTIONS: &str = "bool bytes double duration dyn int matches size string timestamp type uint \
    math.abs math.ceil math.floor math.isFinite math.isInf math.isNaN math.round math.sign math.sqrt math.trunc \
    optional.none optional.of optional.ofNonZeroValue strings.quote";
const METHODS: &str = "charAt contains distinct endsWith flatten hasValue indexOf join lastIndexOf lowerAscii matches \
    or orValue replace reverse size slice sort split startsWith substring trim upperAscii value \
    getDate getDayOfMonth getDayOfWeek getDayOfYear getFullYear getHours getMilliseconds getMinutes getMonth getSeconds";

#[derive(Debug, Default)]
pub(super) struct Analysis {
    pub reads: Reads,
    /// Field names and strings that could be keys of a value that is used whole.
    pub possible_keys: BTreeSet<String>,
    /// Paths that are read and may be absent.
    pub optional: Vec<(Vec<String>, Position)>,
    /// The same for `mcp.tool`, `mcp.prompt` and `mcp.resource`.
    pub items: Vec<(Vec<String>, Position)>,
    /// Those of either whose presence is tested.
    pub tested: Vec<Vec<String>>,
    /// Paths that are compared with a fixed string.
    pub compared: Vec<(Vec<String>, String, Position)>,
}

impl Analysis {
    pub fn reads_arguments(&self) -> bool {
        Kind::ALL.into_iter().any(|kind| arguments_of(&self.reads, kind).is_some())
    }
}

/// A chain of fixed keys that starts at a name, such as `jwt.org["id"]`.
#[derive(Default)]
struct Path<'a> {
    keys: Vec<&'a str>,
    /// The node that gives each key.
    nodes: Vec<&'a IdedExpr>,
    /// The place of the first key that follows `.?` or `[?`.
    optional: Option<usize>,
}

impl<'a> Path<'a> {
    fn of(node: &'a IdedExpr) -> Option<Self> {
        match &node.expr {
            Expr::Ident(name) => Some(Self::default().then(name, node)),
            Expr::Select(select) if !select.test => Some(Self::of(&select.operand)?.then(&select.field, node)),
            Expr::Call(call) => match (call.func_name.as_str(), call.args.as_slice()) {
                (operators::INDEX, [map, key]) => Some(Self::of(map)?.then(text(key)?, key)),
                (operators::OPT_INDEX | operators::OPT_SELECT, [map, key]) => {
                    let map = Self::of(map)?;
                    Some(Self { optional: map.optional.or(Some(map.keys.len())), ..map }.then(text(key)?, key))
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The path whose presence the node tests: `has(a.b)` or `"b" in a`. Also whether `a` may be a list.
    fn tested_by(node: &'a IdedExpr) -> Option<(Self, bool)> {
        match &node.expr {
            Expr::Select(select) if select.test => Some((Self::of(&select.operand)?.then(&select.field, node), false)),
            Expr::Call(call) if call.func_name == operators::IN => {
                let [key, container] = call.args.as_slice() else { return None };
                let container = Self::of(container)?;
                let is_map = is_open(&container.keys) || fields_of(&container.keys).is_some();
                Some((container.then(text(key)?, key), !is_map))
            }
            _ => None,
        }
    }

    fn then(mut self, key: &'a str, node: &'a IdedExpr) -> Self {
        self.keys.push(key);
        self.nodes.push(node);
        self
    }

    fn owned(&self, length: usize) -> Vec<String> {
        self.keys.iter().take(length).map(|key| (*key).to_owned()).collect()
    }
}

/// The keys of a chain such as `jwt.org["id"]`, and whether its value is an optional.
pub(super) fn path_of(node: &IdedExpr) -> Option<(Vec<&str>, bool)> {
    Path::of(node).map(|path| (path.keys, path.optional.is_some()))
}

pub(super) struct Checker<'a> {
    pub source: &'a str,
    pub offsets: &'a SourceInfo,
    pub place: Place,
    pub regexes: &'a RegexAllowance,
}

impl Checker<'_> {
    pub fn analyse(&self, tree: &IdedExpr) -> Result<Analysis, Flaw> {
        let mut analysis = Analysis::default();
        self.visit(tree, &mut Vec::new(), &mut analysis)?;
        Ok(analysis)
    }

    fn position(&self, node: &IdedExpr) -> Position {
        let start = self.offsets.offset_for(node.id).map_or(0, |(start, _)| start as usize);
        // A selection is recorded at its dot.
        let on_dot = self.source.as_bytes().get(start) == Some(&b'.');
        Position::in_text(self.source, start + usize::from(on_dot))
    }

    pub fn flaw(&self, node: &IdedExpr, message: impl Into<String>) -> Flaw {
        Flaw { message: message.into(), position: Some(self.position(node)) }
    }

    /// `bound` holds the variables of the enclosing macros.
    fn visit<'t>(&self, node: &'t IdedExpr, bound: &mut Vec<&'t str>, found: &mut Analysis) -> Result<(), Flaw> {
        let is_free = |path: &Path<'_>| path.keys.first().is_some_and(|root| !bound.contains(root));
        if let Some(path) = Path::of(node).filter(is_free) {
            return self.read(&path, true, found);
        }
        if let Some((mut path, maybe_list)) = Path::tested_by(node).filter(|(path, _)| is_free(path)) {
            if !maybe_list {
                return self.read(&path, false, found);
            }
            found.possible_keys.extend(path.keys.pop().map(str::to_owned));
            return self.read(&path, true, found);
        }
        match &node.expr {
            Expr::Comprehension(fold) => {
                self.visit(&fold.iter_range, bound, found)?;
                self.visit(&fold.accu_init, bound, found)?;
                let outer = bound.len();
                bound.push(&fold.accu_var);
                self.visit(&fold.result, bound, found)?;
                bound.extend([fold.iter_var.as_str()].into_iter().chain(fold.iter_var2.as_deref()));
                self.visit(&fold.loop_cond, bound, found)?;
                self.visit(&fold.loop_step, bound, found)?;
                bound.truncate(outer);
                return Ok(());
            }
            Expr::Call(call) => {
                self.check_function(node, call)?;
                let compared = comparison(call).filter(|(path, ..)| is_free(path));
                found
                    .compared
                    .extend(compared.map(|(path, text, at)| (path.owned(usize::MAX), text.into(), self.position(at))));
            }
            Expr::Select(select) => found.possible_keys.extend([select.field.clone()]),
            Expr::Literal(_) => found.possible_keys.extend(text(node).map(str::to_owned)),
            Expr::Struct(_) | Expr::Unspecified => return Err(self.flaw(node, "there are no message types here")),
            Expr::Ident(_) | Expr::List(_) | Expr::Map(_) => {}
        }
        children(node).into_iter().try_for_each(|child| self.visit(child, bound, found))
    }

    fn read(&self, path: &Path<'_>, whole: bool, found: &mut Analysis) -> Result<(), Flaw> {
        if matches!(path.keys.as_slice(), [name] if TYPES.contains(name)) {
            return Ok(());
        }
        let open = self.check_path(path)?;
        found.reads.add(&path.keys, whole);
        let Some(root) = path.nodes.first() else { return Ok(()) };
        // A test covers only the last key, and `.?` only those from there on.
        let first_covered = path.optional.unwrap_or(path.keys.len() - usize::from(!whole));
        let item = matches!(path.keys.as_slice(), ["mcp", field, ..] if *field != "method").then_some(1);
        let open = open.filter(|_| !matches!(path.keys[..], ["jwt", claim] if CLAIMS_OF_EVERY_TOKEN.contains(&claim)));
        for (place, uncovered) in [(item, &mut found.items), (open, &mut found.optional)] {
            match place {
                Some(place) if place >= first_covered => found.tested.push(path.owned(place + 1)),
                Some(place) => uncovered.push((path.owned(place + 1), self.position(root))),
                None => {}
            }
        }
        Ok(())
    }

    /// If the path goes into an open map, how many keys lead to that map.
    fn check_path(&self, path: &Path<'_>) -> Result<Option<usize>, Flaw> {
        for (depth, (key, node)) in path.keys.iter().zip(&path.nodes).enumerate() {
            let parent = path.keys.split_at(depth).0;
            if parent == ["request", "headers"] && HIDDEN_HEADERS.iter().any(|name| name.eq_ignore_ascii_case(key)) {
                return Err(self.flaw(node, format!("the header `{key}` holds credentials, so no rule sees it")));
            }
            if is_open(parent) {
                return Ok(Some(depth));
            }
            let message = match fields_of(parent) {
                _ if depth == 0 && *key == "mcp" && self.place == Place::Http => {
                    "an http rule cannot read `mcp`; use `when` in a rule".into()
                }
                Some(known) if known.contains(key) => continue,
                Some(known) => {
                    let what = if depth == 0 { "variable".into() } else { format!("field of `{}`", parent.join(".")) };
                    let hint = did_you_mean(key, known.iter().copied());
                    format!("`{key}` is not a {what} ({}){hint}", known.join(", "))
                }
                None => format!("`{}` is a string and has no field `{key}`", parent.join(".")),
            };
            return Err(self.flaw(node, message));
        }
        Ok(None)
    }

    fn check_function(&self, node: &IdedExpr, call: &CallExpr) -> Result<(), Flaw> {
        let (name, known, what) = match (namespace(call), &call.target) {
            (Some(namespace), _) => (format!("{namespace}.{}", call.func_name), FUNCTIONS, "function"),
            (None, Some(_)) => (call.func_name.clone(), METHODS, "method"),
            (None, None) => (call.func_name.clone(), FUNCTIONS, "function"),
        };
        // Operators, and what macros expand to, have names that cannot be written.
        let written = name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '_' | '.'));
        if !written || known.split_ascii_whitespace().any(|known| known == name) {
            return Ok(());
        }
        let hint = did_you_mean(&name, known.split_ascii_whitespace());
        Err(self.flaw(node, format!("there is no {what} `{name}` that takes these arguments{hint}")))
    }

    /// Refuses a condition that is plainly not one.
    pub fn could_be_boolean(&self, node: &IdedExpr) -> Result<(), Flaw> {
        use operators::{ADD, DIVIDE, MODULO, MULTIPLY, NEGATE, SUBSTRACT};
        let plain = match (&node.expr, Path::of(node)) {
            (_, Some(path)) => self.check_path(&path).is_ok_and(|open| open.is_none()),
            (Expr::Literal(value), _) => !matches!(value, LiteralValue::Boolean(_)),
            (Expr::List(_) | Expr::Map(_), _) => true,
            (Expr::Call(call), _) => {
                [ADD, DIVIDE, MODULO, MULTIPLY, NEGATE, SUBSTRACT, "size"].contains(&call.func_name.as_str())
            }
            _ => false,
        };
        if plain { Err(self.flaw(node, "this is never true or false; compare it with something")) } else { Ok(()) }
    }
}

/// The path and the string of `a.b == "c"` or its like, and the string's node.
fn comparison(call: &CallExpr) -> Option<(Path<'_>, &str, &IdedExpr)> {
    let (one, other) = match (call.func_name.as_str(), call.target.as_deref(), call.args.as_slice()) {
        (operators::EQUALS | operators::NOT_EQUALS, None, [left, right]) => (left, right),
        // A prefix that ends inside a name or an escape need not be a normal URI.
        ("startsWith", Some(uri), [start])
            if reads_name(uri, "resource") && !text(start)?.bytes().rev().take(2).any(|it| b".%".contains(&it)) =>
        {
            (uri, start)
        }
        _ => return None,
    };
    [(one, other), (other, one)].into_iter().find_map(|(path, fixed)| Some((Path::of(path)?, text(fixed)?, fixed)))
}

pub(super) fn text(node: &IdedExpr) -> Option<&str> {
    match &node.expr {
        Expr::Literal(LiteralValue::String(text)) => Some(text.inner()),
        _ => None,
    }
}

/// The `math` of `math.abs(x)`, which is not an operand.
pub(super) fn namespace(call: &CallExpr) -> Option<&str> {
    match &call.target.as_ref()?.expr {
        Expr::Ident(name) if NAMESPACES.contains(&name.as_str()) => {
            (!METHODS.split_ascii_whitespace().any(|method| method == call.func_name)).then_some(name)
        }
        _ => None,
    }
}

pub(super) fn children(node: &IdedExpr) -> Vec<&IdedExpr> {
    match &node.expr {
        Expr::Call(call) => {
            call.target.as_deref().filter(|_| namespace(call).is_none()).into_iter().chain(&call.args).collect()
        }
        Expr::Comprehension(c) => vec![&c.iter_range, &c.accu_init, &c.loop_cond, &c.loop_step, &c.result],
        Expr::List(list) => list.elements.iter().collect(),
        Expr::Map(map) => {
            let entries = map.entries.iter().flat_map(|entry| match &entry.expr {
                EntryExpr::MapEntry(entry) => vec![&entry.key, &entry.value],
                EntryExpr::StructField(field) => vec![&field.value],
            });
            entries.collect()
        }
        Expr::Select(select) => vec![&select.operand],
        Expr::Ident(_) | Expr::Literal(_) | Expr::Struct(_) | Expr::Unspecified => Vec::new(),
    }
}

/// Whether the node may be true because the item's name fails some test, as in `list.all(p, !uri.startsWith(p))`.
pub(super) fn negates_name(node: &IdedExpr) -> bool {
    use operators::{EQUALS, LESS, LESS_EQUALS, LOGICAL_NOT, NOT_EQUALS};
    let is_constant = |side: &IdedExpr| match &side.expr {
        Expr::Literal(LiteralValue::Boolean(_)) => !is_literal(side, true),
        Expr::Literal(LiteralValue::Int(number)) => *number.inner() < 0,
        Expr::List(list) => list.elements.is_empty(),
        _ => false,
    };
    let negates = match &node.expr {
        Expr::Call(call) => match (call.func_name.as_str(), call.args.as_slice()) {
            (LOGICAL_NOT | NOT_EQUALS | LESS | LESS_EQUALS, _) => true,
            (EQUALS, sides) => sides.iter().any(is_constant),
            _ => false,
        },
        _ => false,
    };
    if negates {
        reads_name(node, "resource") || reads_name(node, "tool")
    } else {
        children(node).into_iter().any(negates_name)
    }
}

/// Whether the node reads only `jwt` and `route`, which the client cannot choose.
pub(super) fn is_trusted(node: &IdedExpr) -> bool {
    match &node.expr {
        Expr::Ident(name) => name == "jwt" || name == "route",
        _ => children(node).into_iter().all(is_trusted),
    }
}

fn reads_name(node: &IdedExpr, kind: &str) -> bool {
    match Path::of(node) {
        Some(path) => ["mcp", kind, "name"].starts_with(&path.keys),
        None => children(node).into_iter().any(|child| reads_name(child, kind)),
    }
}

pub(super) fn is_literal(node: &IdedExpr, value: bool) -> bool {
    matches!(&node.expr, Expr::Literal(LiteralValue::Boolean(flag)) if *flag.inner() == value)
}

pub(super) fn depth(node: &IdedExpr) -> usize {
    1 + children(node).into_iter().map(depth).max().unwrap_or(0)
}

/// The operands that are always evaluated, and whose failure is the node's.
pub(super) fn strict_operands(node: &IdedExpr) -> Vec<&IdedExpr> {
    match &node.expr {
        Expr::Comprehension(fold) => vec![&fold.iter_range],
        Expr::Call(call) if [operators::LOGICAL_AND, operators::LOGICAL_OR].contains(&call.func_name.as_str()) => {
            vec![]
        }
        Expr::Call(call) if call.func_name == operators::CONDITIONAL => call.args.iter().take(1).collect(),
        _ if Path::of(node).is_some() || Path::tested_by(node).is_some() => Vec::new(),
        _ => children(node),
    }
}
