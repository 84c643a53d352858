//! Finds out which operands of an expression come from arguments or claims, and replaces the operations on them with
//! those of [`lenient`](super::lenient). It runs after metering, so the replacements add nothing to the step count.

use std::mem;

use cel::{
    IdedExpr,
    common::ast::{CallExpr, EntryExpr, Expr, LiteralValue, operators},
};

use super::{
    analysis::{children, namespace, text},
    lenient::{MAX_CLAIMS, Site, Source},
};

/// Where the value of a node comes from.
#[derive(Clone)]
enum Origin {
    Other,
    /// The variable `mcp`.
    Mcp,
    /// `mcp.tool` or `mcp.prompt`.
    Item,
    Argument,
    /// One of the claims at these dotted paths: the `whole` claim, or else something made from it.
    Claim {
        paths: Vec<String>,
        whole: bool,
    },
}

impl Origin {
    fn holds_arguments(&self) -> bool {
        matches!(self, Self::Mcp | Self::Item | Self::Argument)
    }

    fn field(self, name: &str) -> Self {
        match (self, name) {
            (Self::Mcp, "tool" | "prompt") => Self::Item,
            (Self::Item, "arguments") | (Self::Argument, _) => Self::Argument,
            (Self::Claim { paths, whole: true }, _) => {
                let longer = |path: &String| if path.is_empty() { name.to_owned() } else { format!("{path}.{name}") };
                Self::Claim { paths: paths.iter().map(longer).collect(), whole: true }
            }
            (claim @ Self::Claim { .. }, _) => claim,
            _ => Self::Other,
        }
    }

    /// The origin of a value that is made from this one, such as an entry of a list.
    fn derived(self) -> Self {
        match self {
            Self::Claim { paths, .. } => Self::Claim { paths, whole: false },
            Self::Other => Self::Other,
            Self::Mcp | Self::Item | Self::Argument => Self::Argument,
        }
    }

    /// The origin of a value that may be either of two.
    fn or(self, other: Self) -> Self {
        match (self, other) {
            (Self::Other, only) | (only, Self::Other) => only,
            (Self::Claim { mut paths, whole }, Self::Claim { paths: more, whole: also }) => {
                paths.extend(more);
                paths.sort();
                paths.dedup();
                Self::Claim { paths, whole: whole || also }
            }
            _ => Self::Argument,
        }
    }
}

pub(super) struct Rewriter {
    reads_arguments: bool,
    /// Only the library's optional values hide a selection from something that is no map.
    has_optionals: bool,
    /// Only a test of an argument's type lets `<` be reached by nothing but a converted argument.
    tests_types: bool,
    /// The variables of the enclosing macros.
    bound: Vec<(String, Origin)>,
    /// The paths for which each [`Source::Claim`] stands.
    claims: Vec<Vec<String>>,
}

impl Rewriter {
    /// `source` is the whole expression, of which the tree is a part. Returns the paths of each [`Source::Claim`].
    pub fn rewrite(tree: &mut IdedExpr, source: &str, reads_arguments: bool) -> Vec<Vec<String>> {
        let (has_optionals, tests_types) = (has_optionals(tree), source.contains("type"));
        let mut rewriter = Self { reads_arguments, has_optionals, tests_types, bound: Vec::new(), claims: Vec::new() };
        rewriter.visit(tree);
        rewriter.claims
    }

    fn visit(&mut self, node: &mut IdedExpr) -> Origin {
        match &mut node.expr {
            Expr::Ident(name) => match self.bound.iter().rfind(|(bound, _)| bound == name) {
                Some((_, origin)) => origin.clone(),
                None if name == "mcp" && self.reads_arguments => Origin::Mcp,
                None if name == "jwt" => Origin::Claim { paths: vec![String::new()], whole: true },
                None => Origin::Other,
            },
            Expr::Select(select) => {
                let origin = self.visit(&mut select.operand);
                self.require_map(&mut select.operand, &origin);
                if select.test { Origin::Other } else { origin.field(&select.field) }
            }
            Expr::Comprehension(fold) => {
                let (entry, initial) = (self.visit(&mut fold.iter_range).derived(), self.visit(&mut fold.accu_init));
                let outer = self.bound.len();
                self.bound.push((fold.accu_var.clone(), initial.clone()));
                let variables = [&fold.iter_var].into_iter().chain(&fold.iter_var2);
                self.bound.extend(variables.map(|name| (name.clone(), entry.clone())));
                self.visit(&mut fold.loop_cond);
                let accumulated = initial.or(self.visit(&mut fold.loop_step));
                self.bound.truncate(outer);
                self.bound.push((fold.accu_var.clone(), accumulated));
                let result = self.visit(&mut fold.result);
                self.bound.truncate(outer);
                result
            }
            Expr::List(list) => self.visit_all(&mut list.elements),
            Expr::Map(map) => self.visit_all(map.entries.iter_mut().flat_map(|entry| match &mut entry.expr {
                EntryExpr::MapEntry(entry) => vec![&mut entry.key, &mut entry.value],
                EntryExpr::StructField(field) => vec![&mut field.value],
            })),
            Expr::Call(call) => self.visit_call(node.id, call),
            Expr::Literal(_) | Expr::Struct(_) | Expr::Unspecified => Origin::Other,
        }
    }

    fn visit_all<'t>(&mut self, nodes: impl IntoIterator<Item = &'t mut IdedExpr>) -> Origin {
        nodes.into_iter().map(|node| self.visit(node)).fold(Origin::Other, Origin::or).derived()
    }

    fn visit_call(&mut self, id: u64, call: &mut CallExpr) -> Origin {
        use operators::*;
        let operands = call.target.as_deref_mut().into_iter().chain(&mut call.args);
        let origins: Vec<Origin> = operands.map(|operand| self.visit(operand)).collect();
        let name = call.func_name.clone();
        match (name.as_str(), origins.as_slice()) {
            (EQUALS | NOT_EQUALS | IN, [left, right]) => self.rewrite_comparison(id, call, left, right),
            ("@contains", [left, right]) => self.replace(id, call, "@contains", left, right),
            ("startsWith" | "endsWith" | "@matches", [left @ Origin::Claim { .. }, right]) => {
                self.replace(id, call, &format!("@claim_{}", name.trim_start_matches('@')), left, right);
            }
            (LESS | LESS_EQUALS | GREATER | GREATER_EQUALS, _) => {
                let operands = call.args.iter_mut().zip(&origins);
                let arguments = operands.filter(|(_, origin)| self.tests_types && origin.holds_arguments());
                arguments.for_each(|(operand, _)| wrap(operand, "@number"));
            }
            (INDEX | OPT_INDEX | OPT_SELECT, [container, key]) => {
                if let [operand, fixed] = call.args.as_mut_slice()
                    && let Some(field) = text(fixed)
                {
                    self.require_map(operand, container);
                    return container.clone().field(field);
                }
                if self.has_optionals && (container.holds_arguments() || key.holds_arguments()) {
                    self.replace(id, call, if name == INDEX { "@entry" } else { "@optional_entry" }, container, key);
                }
                return container.clone().derived();
            }
            ("@charge" | "@loop" | "@pairs" | "@times", [value, _])
            | ("dyn" | "lowerAscii" | "string" | "trim" | "upperAscii" | "value", [value]) => return value.clone(),
            (CONDITIONAL, [_, one, other]) | ("of" | "ofNonZeroValue" | "or" | "orValue", [one, other]) => {
                return one.clone().or(other.clone());
            }
            ("size", [Origin::Argument]) if !call.target.as_deref().into_iter().chain(&call.args).any(makes_text) => {
                call.func_name = "@size".into();
                call.args.splice(..0, call.target.take().map(|target| *target));
                call.args.push(IdedExpr { id, expr: Expr::Literal(LiteralValue::Int((id as i64).into())) });
            }
            (LOGICAL_AND | LOGICAL_NOT | LOGICAL_OR | NOT_STRICTLY_FALSE | "size", _) => {}
            _ => return origins.into_iter().fold(Origin::Other, Origin::or).derived(),
        }
        Origin::Other
    }

    fn rewrite_comparison(&mut self, id: u64, call: &mut CallExpr, left: &Origin, right: &Origin) {
        if matches!((left, right), (Origin::Other, Origin::Other)) {
            return;
        }
        let (is_in, negated) = (call.func_name == operators::IN, call.func_name == operators::NOT_EQUALS);
        let [one, other] = call.args.as_mut_slice() else { return };
        let function = if left.holds_arguments() && unwrap_type(one) {
            if is_in { "@type_in" } else { "@has_type" }
        } else if !is_in && right.holds_arguments() && unwrap_type(other) {
            mem::swap(one, other);
            "@has_type"
        } else if is_in {
            "@member"
        } else {
            "@equals"
        };
        self.replace(id, call, function, left, right);
        if negated {
            let test = IdedExpr { id, expr: Expr::Call(mem::take(call)) };
            *call = CallExpr { func_name: operators::LOGICAL_NOT.into(), target: None, args: vec![test] };
        }
    }

    /// Turns an operation on two operands into a call of `function`, whose third argument is the [`Site`].
    fn replace(&mut self, id: u64, call: &mut CallExpr, function: &str, left: &Origin, right: &Origin) {
        let site = Site { id, left: self.source(left), right: self.source(right) };
        call.func_name = function.into();
        call.args.splice(..0, call.target.take().map(|target| *target));
        call.args.push(IdedExpr { id, expr: Expr::Literal(LiteralValue::Int(site.pack().into())) });
    }

    fn source(&mut self, origin: &Origin) -> Source {
        let Origin::Claim { paths, whole } = origin else {
            return if origin.holds_arguments() { Source::Argument } else { Source::Other };
        };
        let index = self.claims.iter().position(|known| known == paths).unwrap_or(self.claims.len());
        // Past the limit, claims share the last place, and all of them count as groups if one does.
        let index = index.min(MAX_CLAIMS - 1);
        match self.claims.get_mut(index) {
            Some(known) if known == paths => {}
            Some(shared) => shared.extend(paths.iter().cloned()),
            None => self.claims.push(paths.clone()),
        }
        Source::Claim { index: index as u8, whole: *whole }
    }

    fn require_map(&self, operand: &mut IdedExpr, origin: &Origin) {
        if self.has_optionals && matches!(origin, Origin::Argument) {
            wrap(operand, "@map");
        }
    }
}

fn has_optionals(node: &IdedExpr) -> bool {
    let makes_one = |call: &CallExpr| {
        [operators::OPT_INDEX, operators::OPT_SELECT].contains(&call.func_name.as_str())
            || namespace(call) == Some("optional")
    };
    matches!(&node.expr, Expr::Call(call) if makes_one(call)) || children(node).into_iter().any(has_optionals)
}

/// Whether the node is a function that gives a string. The policy then means text, whatever the text holds.
fn makes_text(node: &IdedExpr) -> bool {
    let Expr::Call(call) = &node.expr else { return false };
    match call.func_name.as_str() {
        "@charge" => call.args.first().is_some_and(makes_text),
        name => ["join", "lowerAscii", "replace", "string", "substring", "trim", "upperAscii"].contains(&name),
    }
}

/// Replaces a metered `type(x)` with `x`. False for any other node.
fn unwrap_type(node: &mut IdedExpr) -> bool {
    fn only_argument<'t>(node: &'t mut IdedExpr, function: &str) -> Option<&'t mut IdedExpr> {
        match &mut node.expr {
            Expr::Call(call) if call.func_name == function => call.args.first_mut(),
            _ => None,
        }
    }
    let value = only_argument(node, "@charge").and_then(|inner| only_argument(inner, "type")).map(mem::take);
    value.map(|value| *node = value).is_some()
}

fn wrap(node: &mut IdedExpr, function: &str) {
    let args = vec![mem::take(node)];
    node.expr = Expr::Call(CallExpr { func_name: function.into(), target: None, args });
}
