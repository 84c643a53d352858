//! `mcpgate explain`: prints the decision on one request, and why.

use std::{net::IpAddr, process::ExitCode};

use anyhow::{Context, ensure};
use mcpgate_policy::{
    Arguments, Caller,
    config::{Auth, Effect},
};
use mcpgate_review::{
    Answer, Decision, Explanation, HttpRequest, Item, Mode, PdpAnswer, Query, Review, Route, RuleResult, RuleTrace,
};
use serde_json::{Value, json};

use crate::{
    flags,
    output::{self, Format},
    process,
    review_inputs::{self, CatalogueArgs},
};

#[derive(Clone, Copy, clap::ValueEnum)]
enum ModeFlag {
    Read,
    Write,
}

impl From<ModeFlag> for Mode {
    fn from(flag: ModeFlag) -> Self {
        match flag {
            ModeFlag::Read => Self::Read,
            ModeFlag::Write => Self::Write,
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PdpFlag {
    Allow,
    Deny,
}

impl From<PdpFlag> for PdpAnswer {
    fn from(flag: PdpFlag) -> Self {
        match flag {
            PdpFlag::Allow => Self::Allow,
            PdpFlag::Deny => Self::Deny,
        }
    }
}

/// Show the decision on one request, and why
#[derive(clap::Args)]
#[command(after_help = r#"Exit status: 0 allow, 1 deny.

Example:
  mcpgate explain -f policies/ --route team-a/github --claims '{"sub":"alice","groups":["alpha"]}' \
    --tool github.search_repos --mode read"#)]
pub struct Args {
    #[command(flatten)]
    resources: flags::Resources,
    /// The route; may be left out if there is only one
    #[arg(long, value_name = "NS/NAME")]
    route: Option<String>,
    /// The caller's claims: a JSON object, or @FILE
    #[arg(long, value_name = "JSON", conflicts_with = "token")]
    claims: Option<String>,
    /// A token, or @FILE, to check as the gateway would; this may fetch the issuer's keys
    #[arg(long)]
    token: Option<String>,
    /// The tool, as the client sees it
    #[arg(long, value_name = "NAME", group = "item")]
    tool: Option<String>,
    /// The prompt, as the client sees it
    #[arg(long, value_name = "NAME", group = "item")]
    prompt: Option<String>,
    /// The resource
    #[arg(long, value_name = "URI", group = "item")]
    resource: Option<String>,
    /// The call's arguments: a JSON object, or @FILE [default: none]
    #[arg(long, value_name = "JSON")]
    args: Option<String>,
    /// The mode that the tool's readOnlyHint gives it; the route's modes win over it [default: write]
    #[arg(long, value_enum)]
    mode: Option<ModeFlag>,
    /// The tool's annotations: a JSON object, or @FILE
    #[arg(long, value_name = "JSON")]
    annotations: Option<String>,
    /// The backend that has the resource, or the tool or prompt without a prefix [default: any]
    #[arg(long, value_name = "NAME", requires = "item")]
    backend: Option<String>,
    #[command(flatten)]
    catalogue: CatalogueArgs,
    /// What to take a decision point's answer to be; none is ever asked
    #[arg(long, value_enum)]
    pdp: Option<PdpFlag>,
    /// The gateway's public URL, on which a token's audience may depend
    #[arg(long, value_name = "URL", default_value = "http://127.0.0.1:8080")]
    public_url: String,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
    #[command(flatten)]
    request: RequestArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The HTTP request")]
struct RequestArgs {
    /// [default: POST, or GET on an Http route]
    #[arg(long)]
    method: Option<String>,
    /// May end in a query [default: the route's]
    #[arg(long)]
    path: Option<String>,
    /// [default: the route's first hostname, or localhost]
    #[arg(long)]
    host: Option<String>,
    /// May be repeated
    #[arg(long = "header", value_name = "NAME:VALUE")]
    headers: Vec<String>,
    /// The client's address
    #[arg(long, value_name = "IP")]
    source: Option<IpAddr>,
}

impl RequestArgs {
    fn to_http(&self) -> anyhow::Result<HttpRequest> {
        let (method, path, host) = (self.method.clone(), self.path.clone(), self.host.clone());
        let mut http = HttpRequest { method, path, host, source: self.source, ..HttpRequest::default() };
        for header in &self.headers {
            let (name, value) = header.split_once(':').context("--header must have the form NAME:VALUE")?;
            let entry = http.headers.entry(name.trim().to_ascii_lowercase());
            entry.and_modify(|all| all.extend([", ", value.trim()])).or_insert_with(|| value.trim().into());
        }
        Ok(http)
    }
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let object = |flag, value: &Option<String>| value.as_ref().map(|text| flags::object(flag, text)).transpose();
        let (claims, annotations) = (object("--claims", &self.claims)?, object("--annotations", &self.annotations)?);
        // The engine gets the text as it was written, with its numbers unrounded.
        let arguments = self.args.as_deref().map(flags::text_or_file).transpose()?;
        object("--args", &arguments)?;
        let item = Item::one_of([&self.tool, &self.prompt, &self.resource])?.map(|item| {
            let mode = self.mode.map(Mode::from);
            Item { backend: self.backend.clone(), ..item }.annotated(annotations.unwrap_or_default(), mode)
        });
        let mut review = review_inputs::load(&self.resources.paths)?;
        self.catalogue.apply(&mut review)?;
        let route = review.route(self.route.as_deref())?;
        route.check_backend(self.backend.as_deref())?;
        ensure!(item.is_some() || route.is_http(), "give --tool, --prompt or --resource");

        let (caller, rejection) = match self.verify(&review, route)? {
            Some(Ok(caller)) => (Some(caller), None),
            Some(Err(why)) => (None, Some(why)),
            None => (claims.map(|claims| route.caller(claims)), None),
        };
        let mut explanation = route.explain(Query {
            caller: caller.as_ref(),
            item: item.as_ref(),
            arguments: Arguments::Given(arguments.as_deref()),
            http: &self.request.to_http()?,
            pdp: self.pdp.map(PdpAnswer::from),
        });
        if let Some(why) = rejection {
            explanation = explanation.with_rejected_token(&why);
        }
        output::print(&match self.output {
            Format::Json => output::json(&as_json(route, &explanation))?,
            Format::Text => as_text(&explanation),
        })?;
        Ok(ExitCode::from(u8::from(explanation.answer.decision != Decision::Allow)))
    }

    /// The token's holder or why it is refused, if there is a token and the route reads one.
    fn verify(&self, review: &Review, route: &Route) -> anyhow::Result<Option<Result<Caller, String>>> {
        let reads_tokens = route.config.auth != Auth::Unauthenticated && route.config.unavailable.is_none();
        let Some(token) = self.token.as_deref().filter(|_| reads_tokens) else { return Ok(None) };
        let token = flags::text_or_file(token)?;
        let url = review.public_url(route, &self.public_url);
        let verified = mcpgate_gateway::verify_token(&route.issuers, &url, token.trim_start_matches("Bearer "));
        Ok(Some(process::runtime()?.block_on(verified)))
    }
}

fn as_text(Explanation { answer, listed, rules }: &Explanation) -> String {
    let line = |answer: &Answer| {
        let word = match answer.decision {
            Decision::Allow => "allow",
            Decision::Pdp => "undecided",
            Decision::Deny | Decision::StepUp => "deny",
        };
        output::plain(&format!("{word}: {}", answer.why())) + "\n"
    };
    let mut text = line(answer);
    text.extend(answer.dry_run.iter().map(|other| format!("With DryRun policies enforced, {}", line(other))));
    if *listed == Some(true) && answer.decision == Decision::Deny {
        text += "The item is listed, because other arguments could get it allowed.\n";
    }
    for rules in rules.chunk_by(|a, b| a.policy == b.policy) {
        let heading =
            rules.first().map(|rule| format!("{}{}", rule.policy, if rule.dry_run { " (DryRun)" } else { "" }));
        text += &format!("\n{}\n", output::plain(&heading.unwrap_or_default()));
        text += &output::table(&rules.iter().map(as_row).collect::<Vec<_>>());
    }
    text
}

fn as_row(trace: &RuleTrace) -> Vec<String> {
    let failed_field = trace.failed_field.unwrap_or_default();
    let result = match trace.result {
        RuleResult::Match => "matches".to_owned(),
        RuleResult::NoMatch => format!("no match: {failed_field}"),
        RuleResult::Error => format!("error in {failed_field}: {}", trace.error.as_deref().unwrap_or_default()),
        RuleResult::Depends => "depends on the arguments".to_owned(),
        RuleResult::Pdp => "only the decision point can tell".to_owned(),
    };
    let name = if trace.rule == trace.field { "" } else { &trace.rule };
    let effect = if trace.effect == Effect::Allow { "allow" } else { "deny" };
    vec![String::new(), trace.field.clone(), name.to_owned(), effect.to_owned(), result]
}

/// As in the audit log, `decision` is only ever `allow` or `deny`.
fn as_json(route: &Route, Explanation { answer, listed, rules }: &Explanation) -> Value {
    let decision = |answer: &Answer| if answer.decision == Decision::Allow { "allow" } else { "deny" };
    json!({
        "decision": decision(answer),
        "reason": answer.reason,
        "message": answer.message,
        "route": route.key,
        "policy": answer.policy,
        "rule": answer.rule,
        "listed": listed,
        "dryRun": answer.dry_run.as_ref().map(|other| {
            json!({"decision": decision(other), "reason": other.reason, "policy": other.policy, "rule": other.rule})
        }),
        "rules": rules,
    })
}
