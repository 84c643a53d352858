//! Checks and resolves the `login` of an `McpJwtAuth`.

use std::collections::BTreeMap;

use mcpgate_crds::McpJwtAuthSpec;

use super::{
    resolver::Resolver,
    route::{check_hostname, check_scope},
    urls,
};
use crate::{
    config::Login,
    diagnostic::{Field, Report},
};

const DEFAULT_SCOPES: [&str; 4] = ["openid", "profile", "email", "offline_access"];
const DEFAULT_ACCESS_TOKEN_SECONDS: u32 = 900;
/// Parameters that the gateway sets itself, or that would replace its own.
const RESERVED_PARAMETERS: &str = "client_id client_secret code_challenge code_challenge_method nonce redirect_uri \
    request request_uri resource response_mode response_type scope state";

pub(super) fn check(spec: &McpJwtAuthSpec, report: &mut Report<'_>) {
    let Some(login) = &spec.login else { return };
    let at = Field::spec().key("login");
    let insecure = spec.allow_insecure_http.unwrap_or(false);
    let is_discoverable = |issuer: &String| urls::parse_confidential(issuer, insecure).is_ok();
    if spec.discovery_url.is_none() && !spec.issuer.as_ref().is_some_and(is_discoverable) {
        report.invalid(&at, "needs OpenID discovery: give an issuer that is an https URL, or a discoveryUrl");
    }
    report.check_each(&at.key("scopes"), login.scopes.iter().flatten(), check_scope);
    if login.scopes.as_ref().is_some_and(|scopes| !scopes.iter().any(|scope| scope == "openid")) {
        report.invalid(&at.key("scopes"), "must include openid, or the issuer sends no ID token");
    }
    report.check_each(&at.key("redirectHosts"), login.redirect_hosts.iter().flatten(), check_redirect_host);
    check_extra_parameters(&login.extra_parameters, &at, report);
    if spec.subject_claims.as_ref().and_then(|claims| claims.first()).is_some_and(|first| first == "client_id") {
        let why = "must not start with client_id, which under login names the MCP client and not the person";
        report.invalid(&Field::spec().key("subjectClaims"), why);
    }
}

pub(super) fn check_extra_parameters(parameters: &BTreeMap<String, String>, at: &Field, report: &mut Report<'_>) {
    for name in parameters.keys() {
        if RESERVED_PARAMETERS.split_ascii_whitespace().any(|reserved| reserved.eq_ignore_ascii_case(name)) {
            report.invalid(&at.key("extraParameters"), format!("must not have `{name}`, which the gateway controls"));
        }
    }
}

fn check_redirect_host(entry: &str) -> Result<(), &'static str> {
    let entry = entry.to_ascii_lowercase();
    let host = entry.split_once("://").filter(|(scheme, _)| !scheme.starts_with("http")).map(|(_, host)| host);
    check_hostname(host.unwrap_or(&entry)).map_err(|_| {
        "must be one exact host name, such as claude.ai, or an editor's scheme and host, such as cursor://anysphere.cursor-mcp"
    })
}

/// `discovery` is where the issuer's documents are, if the keys' settings have already said so.
pub(super) fn resolve(
    spec: &McpJwtAuthSpec,
    discovery: Option<&[String]>,
    resolver: &mut Resolver<'_>,
) -> Option<Login> {
    let (login, at) = (spec.login.as_ref()?, Field::spec());
    let discovery = match (discovery, &spec.discovery_url) {
        (Some(urls), _) => urls.to_vec(),
        (None, Some(url)) => vec![resolver.url(&at.key("discoveryUrl"), url)?],
        (None, None) => urls::discovery_documents(&resolver.url(&at.key("issuer"), spec.issuer.as_deref()?)?)?,
    };
    let client_secret = match &login.client_secret_ref {
        Some(reference) => Some(resolver.credential(&at.key("login").key("clientSecretRef"), reference)?),
        None => None,
    };
    Some(Login {
        client_id: login.client_id.clone(),
        client_secret,
        scopes: login.scopes.clone().unwrap_or_else(|| DEFAULT_SCOPES.map(String::from).into()),
        extra_parameters: login.extra_parameters.clone(),
        access_token_seconds: login.access_token_seconds.unwrap_or(DEFAULT_ACCESS_TOKEN_SECONDS).into(),
        redirect_hosts: login.redirect_hosts.clone(),
        discovery,
        reach: resolver.reach(spec.allow_insecure_http.unwrap_or(false)),
    })
}
