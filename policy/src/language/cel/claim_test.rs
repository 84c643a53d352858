//! The commonest conditions on a claim, answered without the interpreter.
//!
//! The interpreter copies a list before it searches it, so a rule for each of a caller's groups would take quadratic
//! time. A claim of any other shape than the expected one is left to the interpreter.

use cel::{
    IdedExpr,
    common::ast::{ComprehensionExpr, Expr, operators},
};

use super::analysis::{children, is_literal, path_of, text};
use crate::{
    Caller,
    caller::{SHORT_LIST, with_other_slash, without_slash},
    language::readings,
};

/// `jwt.a == "b"`, or one of `"b" in jwt.a`, `jwt.a.contains("b")` and `jwt.a.exists(x, x == "b")`.
pub(super) struct ClaimTest {
    site: u64,
    path: Vec<String>,
    dotted_path: String,
    wanted: String,
    /// `wanted` with its leading slash added or removed, if that is the same group to a deny.
    respelt: Option<String>,
    searches_list: bool,
}

impl ClaimTest {
    pub fn of(node: &IdedExpr) -> Option<Self> {
        let (claim, wanted, searches_list) = match &node.expr {
            Expr::Call(call) => match (call.func_name.as_str(), call.target.as_deref(), call.args.as_slice()) {
                (operators::IN, None, [wanted, claim]) | ("contains", Some(claim), [wanted]) => {
                    (claim, text(wanted)?, true)
                }
                _ => compared_with_text(node).map(|(claim, wanted)| (claim, wanted, false))?,
            },
            Expr::Comprehension(fold) => (&fold.iter_range, sought_by(fold)?, true),
            _ => return None,
        };
        let path = claim_path(claim)?;
        let respelt = Some(with_other_slash(wanted)).filter(|it| without_slash(it) == without_slash(wanted));
        Some(Self { site: node.id, dotted_path: path.join("."), path, wanted: wanted.into(), respelt, searches_list })
    }

    /// The answer in the current reading, unless the claim is absent or has another shape.
    pub fn answer(&self, caller: &Caller) -> Option<bool> {
        let claim = caller.claim_at(&self.path)?;
        let has = |name: &str| match caller.long_list(claim) {
            _ if !self.searches_list => Some(claim.as_str()? == name),
            Some(entries) => Some(entries.contains(name)),
            None => {
                let entries = claim.as_array().filter(|entries| entries.len() <= SHORT_LIST)?;
                entries.iter().try_fold(false, |found, entry| Some(entry.as_str()? == name || found))
            }
        };
        if has(&self.wanted)? {
            return Some(true);
        }
        let respelt = self.respelt.as_deref().filter(|_| caller.group_claims.contains(&self.dotted_path));
        Some(respelt.and_then(has).is_some_and(|found| found && readings::is_lenient_at(self.site)))
    }
}

/// The other operand and the string of `x == "b"` or `"b" == x`.
fn compared_with_text(node: &IdedExpr) -> Option<(&IdedExpr, &str)> {
    let [left, right] = operands(node, operators::EQUALS)?;
    text(right).map(|wanted| (left, wanted)).or_else(|| Some((right, text(left)?)))
}

fn operands<'a>(node: &'a IdedExpr, operator: &str) -> Option<&'a [IdedExpr; 2]> {
    match &node.expr {
        Expr::Call(call) if call.func_name == operator => call.args.as_slice().try_into().ok(),
        _ => None,
    }
}

/// The string of what `exists(x, x == "b")` expands to.
fn sought_by(fold: &ComprehensionExpr) -> Option<&str> {
    let is_named = |node: &IdedExpr, name: &str| matches!(&node.expr, Expr::Ident(own) if own == name);
    let [so_far, test] = operands(&fold.loop_step, operators::LOGICAL_OR)?;
    let (entry, wanted) = compared_with_text(test)?;
    let is_exists = is_literal(&fold.accu_init, false)
        && is_named(so_far, &fold.accu_var)
        && is_named(&fold.result, &fold.accu_var);
    (is_exists && fold.iter_var2.is_none() && is_named(entry, &fold.iter_var)).then_some(wanted)
}

/// The keys after `jwt` in `jwt.a.b`, or in `jwt.?a.?b.orValue([])`.
fn claim_path(node: &IdedExpr) -> Option<Vec<String>> {
    let is_constant = |it: &IdedExpr| matches!(it.expr, Expr::Literal(_) | Expr::List(_)) && children(it).is_empty();
    let (node, has_default) = match &node.expr {
        Expr::Call(call) if call.func_name == "orValue" && matches!(&call.args[..], [it] if is_constant(it)) => {
            (call.target.as_deref()?, true)
        }
        _ => (node, false),
    };
    match path_of(node)? {
        (keys, is_optional) if is_optional == has_default && keys.len() > 1 && keys.first() == Some(&"jwt") => {
            Some(keys.into_iter().skip(1).map(str::to_owned).collect())
        }
        _ => None,
    }
}
