//! Where an import cannot keep the meaning, it takes the stricter one and says so. `examples.rs` has the plain cases.

use serde_json::json;

use crate::support::*;

struct Imported {
    folder: Folder,
    output: Output,
}

fn import(product: &str, source: &str) -> Imported {
    let folder = Folder::new();
    let output = folder.pipe(source.as_bytes(), "import - --route r --from", &[product]).exits(0);
    let mut resources = documents(&output.out);
    resources.retain(|resource| resource["kind"] == "McpAuthPolicy");
    resources.push(resource("McpJwtAuth", "r", json!({"issuer": "https://id.example"})));
    resources.push(resource(
        "McpRoute",
        "r",
        json!({"authRefs": [{"name": "r"}], "backends": [{"name": "b", "url": "http://h"}]}),
    ));
    folder.write_all("all.json", &resources);
    Imported { folder, output }
}

impl Imported {
    /// Whether `ann`, who is in group `g` and has scope `s`, may call the tool.
    fn allows(&self, tool: &str) -> bool {
        let output =
            self.folder.run(r#"explain -f all.json --claims {"sub":"ann","groups":["g"],"scope":"s"} --tool"#, &[tool]);
        assert!(output.code < 2, "{output:?}");
        output.code == 0
    }

    #[track_caller]
    fn tells(self, text: &str) -> Self {
        assert!(self.output.err.contains(text) && self.output.out.contains(text), "no {text:?} in {:#?}", self.output);
        self
    }
}

#[test]
fn earl_rules_never_come_out_wider() {
    let rule = |effect: &str, fields: &str| format!("[[policy]]\neffect = '{effect}'\nsubjects = ['ann']\n{fields}\n");
    assert!(import("earl", &rule("allow", "tools = ['*']")).tells("becomes user:ann").allows("a.b"));
    assert!(!import("earl", &rule("allow", "tools = ['*']\nmodes = []")).tells("matches nothing").allows("a"));
    assert!(
        !import("earl", &rule("allow", "tools = ['*']\nmode = ['read']"))
            .tells("policy[0].mode is not understood")
            .allows("a")
    );
    assert!(!import("earl", &rule("allow", "tools = ['a**']")).tells("does not cross dots").allows("a.b"));
    let denied = rule("allow", "tools = ['*']") + &rule("deny", "tools = ['A']\nwhen = 'x'").replace("ann", "ANN");
    assert!(!import("earl", &denied).tells("denies without it").allows("a"));
}

#[test]
fn agentgateway_rules_never_come_out_wider() {
    let rules = |rules: &str| import("agentgateway", &format!("mcpAuthorization: {{rules: [{rules}]}}"));
    let denies_only = rules(r#"{deny: 'mcp.tool.name == "a"'}"#).tells("with no allow rule");
    assert!(!denies_only.allows("a") && denies_only.allows("b"));
    assert!(!rules("{deny: 'jwt.absent == 1'}").tells("denies here").allows("a"));
    assert!(!rules("'llm.model == 1'").tells("is left out").allows("a"));
    assert!(!rules("'true', {deny: 'llm.model == 1'}").tells("fix McpAuthPolicy").allows("a"));
    assert!(!rules("'true', {require: 'false // never'}").allows("a"));
    assert!(!rules("'true', {forbid: 'true'}").tells("cannot be carried over").allows("a"));
    let external = import("agentgateway", "policies: {extAuthz: {host: h}, mcpAuthorization: {rules: ['true']}}");
    assert!(!external.tells("policies.extAuthz may restrict access").allows("a"));
}

#[test]
fn agentgateways_top_level_mcp_section_becomes_a_route() {
    let source = "mcp:\n  port: 3000\n  policies: {mcpAuthorization: {rules: ['mcp.tool.target == \"a\"']}}\n  targets:
    - {name: a, mcp: {host: a.example, port: 81, path: /x}}\n    - {name: b, stdio: {cmd: npx}}\n";
    let Imported { folder, output } =
        import("agentgateway", source).tells("give backend b the URL").tells("--allow-unauthenticated");
    assert_eq!(documents(&output.out)[0]["spec"]["backends"][0]["url"], "http://a.example:81/x");
    folder.pipe(output.out.as_bytes(), "explain -f - --tool a_echo", &[]).exits(0);
    folder.pipe(output.out.as_bytes(), "explain -f - --tool b_echo", &[]).exits(1);
}

fn agentgateway_routes(listener: &str, routes: &str) -> Imported {
    import("agentgateway", &format!("binds: [{{listeners: [{{{listener} routes: [{routes}]}}]}}]"))
}

#[test]
fn no_request_that_agentgateway_refuses_falls_to_an_open_route() {
    let routes = "{name: health, matches: [{path: {exact: /status}}], backends: [{host: 'h:9'}]},
        {name: admin, matches: [{path: {pathPrefix: /site/a}}, {path: {pathPrefix: /site/b}}],
         policies: {authorization: {rules: ['false']}}, backends: [{host: 'h:9'}]},
        {name: block, matches: [{path: {pathPrefix: /site/c}}], policies: {directResponse: {status: 403}}},
        {name: site, matches: [{path: {pathPrefix: /site}}], backends: [{host: 'h:9'}]}";
    let admits = |Imported { folder, output }: &Imported, route: &str, path: &str| {
        let output = folder.pipe(output.out.as_bytes(), "explain -f - --route", &[route, "--path", path]);
        assert!(output.code < 2 && output.err.is_empty(), "{output:?}");
        output.code == 0
    };
    let imported = agentgateway_routes("tls: {cert: c, key: k},", routes);
    for (route, own, path, admitted) in [
        ("r-health", "/status", "/status", true),
        ("r-health", "/status", "/status/x", false),
        ("r-admin", "/site/a", "/site/a", false),
        ("r-admin-path2", "/site/b", "/site/b/x", false),
        ("r-block", "/site/c", "/site/c/x", false),
        ("r-site", "/site", "/site/x", true),
    ] {
        let all = documents(&imported.output.out);
        let spec = &all.iter().find(|r| r["kind"] == "McpRoute" && r["metadata"]["name"] == route).unwrap()["spec"];
        assert!(spec["path"] == own && spec["backends"][0]["url"].as_str().unwrap().ends_with(own), "{spec}");
        assert_eq!(admits(&imported, route, path), admitted, "{path}");
    }
    let mutual = agentgateway_routes("tls: {cert: c, key: k, root: ca},", routes).tells("tls.root may restrict");
    let regex = agentgateway_routes("", &routes.replace("pathPrefix: /site/c", "regex: /site/c.*"));
    assert!(!admits(&mutual, "r-site", "/site/x") && !admits(&regex, "r-site", "/site/x"));
}

#[test]
fn no_secret_in_a_url_is_printed() {
    for url in
        ["https://u:hunter2@h/x", "https://u:a/hunter2@h/x", "https://h/x?a=1&key=hunter2", "https://h/x?hunter2"]
    {
        for (product, source) in [
            ("mcp-proxy", format!("[[backends]]\nname = 'b'\nurl = '{url}'")),
            ("earl", format!("[auth.jwt]\nissuer = 'https://i'\naudience = 'a'\njwks_uri = '{url}'")),
            ("toolhive", format!("{{type: httpv1, pdp: {{http: {{url: '{url}'}}}}}}")),
            ("agentgateway", format!("mcp: {{targets: [{{name: a, mcp: {{host: '{url}'}}}}]}}")),
        ] {
            let Imported { output, .. } = import(product, &source).tells("may hold a secret");
            assert!(output.out.contains("https://h/x") && !format!("{output:?}").contains("hunter2"), "{output:?}");
        }
    }
}

#[test]
fn toolhive_groups_are_renamed_and_a_type_of_the_same_name_stays_apart() {
    let cedar = |text: &str| {
        import("toolhive", &json!({"version": "1.0", "type": "cedarv1", "cedar": {"policies": [text]}}).to_string())
    };
    assert!(
        cedar(r#"permit(principal in THVGroup::"g", action, resource == Tool::"THVGroup::a");"#)
            .tells("groupClaims")
            .allows("THVGroup::a")
    );
    assert!(!cedar(r#"permit(principal in Group::"g", action, resource);"#).allows("a"));
    let decimal = r#"permit(principal, action, resource); forbid(principal, action, resource) when { context has arg_n && context.arg_n == decimal("1.0") };"#;
    assert!(!cedar(decimal).tells("cannot be carried over").allows("a"));
    let broken_over_lines = r#"{"type": "cedarv1", "cedar": {
"policies": ["permit(principal, action, resource) when { resource.owner == principal.claim_sub };"],
"entities_json": "[
{\"uid\": \"Tool::a\", \"attrs\": {\"owner\": \"ann\"}}
]"}}"#;
    assert!(import("toolhive", broken_over_lines).allows("a"));
}

#[test]
fn mcp_proxy_roles_never_come_out_wider_and_no_secret_is_printed() {
    let source = |role: &str, value: &str, more: &str| {
        format!(
            "[auth]\nissuer = 'https://i'\nroles = [{{name = 'r', {role}}}]\nrole_mapping = {{claim = 'scope', mapping = {{{value} = 'r'}}}}\n{more}"
        )
    };
    assert!(import("mcp-proxy", &source("allow_tools = []", "s", "")).allows("a"));
    assert!(!import("mcp-proxy", &source("allow_tools = []", "other", "")).tells("no mapped role").allows("a"));
    assert!(!import("mcp-proxy", &source("allow_tools = ['*']", "s", "")).tells("are left out").allows("a"));
    let backend = "[[backends]]\nname = 'b'\nurl = 'http://h'\nbearer_token = 'hunter2'\nread_only_only = true";
    let imported = import("mcp-proxy", &source("deny_tools = []", "s", backend))
        .tells("read_only_only may restrict")
        .tells("create the Secret b-token");
    assert!(!imported.allows("a") && !format!("{:?}", imported.output).contains("hunter2"));
}

#[test]
fn a_source_that_cannot_be_understood_gives_no_resources() {
    for (product, source, message) in [
        ("earl", "[[policy]]\neffect = 'maybe'\nsubjects = []\ntools = []", "policy[0].effect must be allow or deny"),
        ("earl", "[[policy]]\neffect = 'deny'\ntools = ['a']", "policy[0].subjects is missing"),
        ("earl", "a = 1\nb = hunter2", "<stdin>:2:5: this is not TOML"),
        ("mcp-proxy", "x = 1", "it is not mcp-proxy's"),
        ("agentgateway", "x: 1", "it is not agentgateway's"),
        ("toolhive", "type: opa", "type must be cedarv1 or httpv1"),
    ] {
        let output = Folder::new().pipe(source.as_bytes(), "import - --from", &[product]).exits(2).says(message);
        assert!(output.out.is_empty() && !output.err.contains("hunter2"), "{output:?}");
    }
}
