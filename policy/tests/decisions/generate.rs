//! Seeded random policies, callers and requests over a small vocabulary, so that they often meet.

use fastrand::Rng;
use serde_json::{Value, json};

pub const ITEMS: [&str; 8] = [
    "gh_get",
    "gh_drop",
    "db_get",
    "db_a.b",
    "gh_GET",
    "prompt gh_get",
    "resource file:///a/b",
    "resource FILE:///%63",
];
pub const ARGUMENTS: [&str; 6] =
    ["{}", r#"{"a":1}"#, r#"{"a":2,"org":"x"}"#, r#"{"a":"1","org":"y"}"#, r#"{"A":1}"#, r#"{"a":[1]}"#];

pub struct Generator {
    pub random: Rng,
    /// Whether conditions may read arguments.
    pub with_arguments: bool,
}

impl Generator {
    pub fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.random.usize(..choices.len())]
    }

    fn some<'a>(&mut self, choices: &[&'a str]) -> Vec<&'a str> {
        (0..self.random.usize(1..3)).map(|_| self.pick(choices)).collect()
    }

    fn sometimes(&mut self) -> bool {
        self.random.u8(..4) == 0
    }

    pub fn claims(&mut self) -> Value {
        let mut claims = json!({"sub": self.pick(&["ann", "bob"]), "scope": self.pick(&["", "s", "s t"])});
        match self.random.u8(..8) {
            0 => claims["_claim_names"] = json!({"groups": "elsewhere"}),
            1 => {}
            _ => claims["groups"] = json!(self.some(&["g", "h", "i"])),
        }
        if self.random.bool() {
            claims["org"] = "x".into();
        }
        claims
    }

    fn condition(&mut self, plain: &[&str], reading_arguments: &[&str], ternary: &str, depth: u8) -> String {
        if depth == 0 || self.random.bool() {
            let leaves = if self.with_arguments && self.random.bool() { reading_arguments } else { plain };
            return self.pick(leaves).to_owned();
        }
        let shape = self.pick(&["(#1 && #2)", "(#1 || #2)", "!(#1)", ternary]).to_owned();
        ["#1", "#2", "#3"]
            .iter()
            .fold(shape, |text, hole| text.replace(hole, &self.condition(plain, reading_arguments, ternary, depth - 1)))
    }

    pub fn rule(&mut self, effect: &str) -> Value {
        let mut rule =
            json!({"effect": effect, "subjects": self.some(&["*", "*", "user:ann", "group:g", "group:h", "user:b*"])});
        let names = ["*", "gh_*", "get", "gh_get", "db_**", "*_drop"];
        match self.random.u8(..6) {
            0 => rule["prompts"] = json!(self.some(&names)),
            1 => rule["resources"] = json!(self.some(&["*", "file:///*", "file:///a/**"])),
            2 => {}
            _ => rule["tools"] = json!(self.some(&names)),
        }
        if rule.as_object().unwrap().len() == 2 || self.sometimes() {
            let plain = [
                "true",
                "jwt.org == 'x'",
                "has(jwt.org)",
                "'g' in jwt.groups",
                "mcp.tool.name == 'get'",
                "mcp.tool.mode == 'read'",
            ];
            let arguments = [
                "mcp.tool.arguments.a == 1",
                "has(mcp.tool.arguments.a)",
                "mcp.tool.arguments.a > 1",
                "mcp.tool.arguments.org == jwt.org",
            ];
            rule["when"] = self.condition(&plain, &arguments, "(#1 ? #2 : #3)", 2).into();
        }
        for (field, choices) in [("backends", ["gh", "db"]), ("modes", ["read", "write"]), ("scopes", ["s", "t"])] {
            if self.sometimes() {
                rule[field] = json!([self.pick(&choices)]);
            }
        }
        if effect == "allow" && rule.get("scopes").is_some() {
            rule["stepUp"] = self.random.bool().into();
        }
        rule
    }

    pub fn statement(&mut self, effect: &str) -> String {
        let principal = self.pick(&["", "", r#"== Client::"ann""#, r#"in Group::"g""#]);
        let resource = self.pick(&["", "is Tool", r#"== Tool::"gh_get""#, r#"== Tool::"drop""#, "is Resource"]);
        let plain = [
            "true",
            r#"principal.claim_org == "x""#,
            "context has claim_org",
            r#"principal in Group::"h""#,
            r#"resource.name like "g*""#,
        ];
        let arguments =
            ["context.arg_a == 1", "resource has arg_a", "resource.arg_a > 1", "context.arg_org == context.claim_org"];
        let (clause, condition) =
            (self.pick(&["when", "when", "unless"]), self.condition(&plain, &arguments, "(if #1 then #2 else #3)", 2));
        format!("{effect}(principal {principal}, action, resource {resource}) {clause} {{ {condition} }};")
    }

    pub fn policy(&mut self) -> Value {
        let effects: Vec<_> =
            (0..self.random.usize(1..5)).map(|_| self.pick(&["allow", "allow", "allow", "deny"])).collect();
        let mut policy = json!({"rules": effects.into_iter().map(|effect| self.rule(effect)).collect::<Vec<_>>()});
        if self.random.bool() {
            let effects = self.some(&["permit", "permit", "forbid"]);
            policy["cedar"] =
                json!({"policies": effects.into_iter().map(|effect| self.statement(effect)).collect::<Vec<_>>()});
        }
        if self.sometimes() {
            let role = json!({"name": "r", "allowTools": self.some(&["gh_*", "db_get"]), "denyTools": [self.pick(&["drop", "x"])]});
            policy["roles"] = json!({"claim": self.pick(&["groups", "scope"]), "mapping": {"g": "r", "t": "r"}, "definitions": [role]});
            policy["rules"][0]["subjects"] = json!(["role:r"]);
        }
        if self.random.u8(..8) == 0 {
            policy["enforcement"] = "DryRun".into();
        }
        policy
    }

    pub fn policies(&mut self) -> Vec<Value> {
        (0..self.random.usize(1..4)).map(|_| self.policy()).collect()
    }
}
