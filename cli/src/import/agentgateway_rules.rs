//! agentgateway's CEL rules: a bare string or `allow`, `deny` or `require`.

use anyhow::bail;
use mcpgate_policy::Object;
use regex::Regex;
use serde_json::{Value, json};

use super::{
    Draft,
    draft::{rule_for_everything, without_nulls},
    table::Table,
};

#[derive(Debug, Default)]
pub struct RuleSet {
    allow: Vec<String>,
    deny: Vec<String>,
    require: Vec<String>,
}

impl RuleSet {
    /// Adds the rules of one `authorization` or `mcpAuthorization`.
    pub fn read(&mut self, mut policy: Table, draft: &mut Draft) -> anyhow::Result<()> {
        for (index, rule) in policy.take::<Vec<Value>>("rules")?.into_iter().flatten().enumerate() {
            let path = format!("{}[{index}]", policy.path_of("rules"));
            let mut rule = Table::new(if rule.is_object() { rule } else { json!({"allow": rule}) }, path.clone())?;
            for (key, list) in [("allow", &mut self.allow), ("deny", &mut self.deny), ("require", &mut self.require)] {
                match rule.has(key).then(|| rule.require::<Value>(key)).transpose()? {
                    Some(Value::String(expression)) => list.push(expression),
                    Some(Value::Bool(constant)) => list.push(constant.to_string()),
                    Some(_) => bail!("{path} must be a CEL expression"),
                    None => {}
                }
            }
            draft.report_unread(&rule, "");
        }
        draft.report_unread(&policy, "");
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.allow.is_empty() && self.deny.is_empty() && self.require.is_empty()
    }

    /// Converts them to the `rules` of a policy.
    pub fn into_rules(self, draft: &mut Draft) -> anyhow::Result<Vec<Value>> {
        let rule = |effect: &str, when: &str, every_kind: bool| {
            let all = every_kind.then_some(["*"]);
            json!({"effect": effect, "subjects": ["*"], "tools": all, "prompts": all, "resources": all, "when": when})
        };
        // agentgateway tries a rule on every kind of item, and mcpgate only on the kinds that it mentions. That is the
        // same unless the rule can be true without that kind.
        let escapes_its_kind = |text: &str| {
            text.contains("mcp")
                && ["||", "has(", "?", "!(", "exists", "all(", " in mcp"].iter().any(|s| text.contains(s))
        };
        let mut rules = Vec::new();
        if self.allow.is_empty() {
            draft.warn("with no allow rule agentgateway passes whatever is not denied, so a rule allows every caller everything");
            rules.push(rule_for_everything("allow-by-default", "allow"));
        }
        for allow in &self.allow {
            let rule = rule("allow", allow, escapes_its_kind(allow));
            rules.extend(compiles(allow, json!({"rules": [rule]}), draft).then_some(rule));
        }
        let field = Regex::new(
            r#""(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*'|has\([^()]*\)|\bmcp\.(tool|prompt|resource)\.(name|target)\b"#,
        )?;
        for deny in &self.deny {
            draft.warn("a deny that fails to evaluate, as on a missing claim, is false in agentgateway and denies here; guard it with has()");
            // On the other kinds, reading this kind's name would fail and so deny.
            let lenient = field.replace_all(deny, |found: &regex::Captures<'_>| match (found.get(1), found.get(2)) {
                (Some(kind), Some(field)) => format!("mcp.?{}.{}.orValue(\"\")", kind.as_str(), field.as_str()),
                _ => found.get_match().as_str().to_owned(),
            });
            rules.push(if escapes_its_kind(deny) { rule("deny", &lenient, true) } else { rule("deny", deny, false) });
        }
        rules.extend(self.require.iter().map(|require| rule("deny", &format!("!{}", group(require)), true)));
        Ok(rules)
    }

    /// Converts them to the `rules` of an `http` part, where one must be true.
    pub fn into_http_rules(self, draft: &mut Draft) -> Vec<String> {
        let mut allows = self.allow.clone();
        allows.retain(|allow| compiles(allow, json!({"http": {"rules": [allow]}}), draft));
        if self.allow.is_empty() {
            draft.warn(
                "with no allow rule agentgateway passes every HTTP request that is not denied, so an http rule says so",
            );
        }
        if allows.is_empty() {
            allows.push(self.allow.is_empty().to_string());
        }
        if !self.deny.is_empty() {
            draft.warn(
                "an HTTP deny that fails to evaluate is false in agentgateway and refuses here; guard it with has()",
            );
        }
        let denies = self.deny.iter().map(|deny| format!("!{}", group(deny)));
        let conditions: String =
            denies.chain(self.require.iter().map(|r| group(r))).map(|text| format!(" && {text}")).collect();
        allows
            .into_iter()
            .map(|allow| if conditions.is_empty() { allow } else { group(&allow) + &conditions })
            .collect()
    }
}

/// Puts an expression in brackets. After a comment, the closing bracket goes on a new line.
pub fn group(expression: &str) -> String {
    format!("({}{})", expression.trim(), if expression.contains("//") { "\n" } else { "" })
}

/// Whether an allow compiles as part of this spec. One that does not is reported, and grants nothing.
fn compiles(allow: &str, spec: Value, draft: &mut Draft) -> bool {
    let policy = json!({"kind": "McpAuthPolicy", "metadata": {"name": "trial"}, "spec": without_nulls(spec)});
    let object = Object::parse(policy);
    let error = object.iter().flat_map(Object::diagnostics).find(|diagnostic| diagnostic.is_error());
    error.iter().for_each(|error| draft.todo(format!("the allow rule `{allow}` is left out: {}", error.message)));
    error.is_none()
}
