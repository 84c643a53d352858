use std::{net::IpAddr, process::ExitCode};

use anyhow::{Context, ensure};
use mcpgate_policy::{
    Arguments, Caller, Finding, Step,
    config::{Auth, Effect},
};
use serde_json::{Value, json};

use crate::{
    flags,
    output::{self, Format},
    process,
    review::{
        Review, Route,
        catalogue::CatalogueArgs,
        query::{Answer, Http, Mode, PdpAnswer, Query, Thing, Word},
    },
};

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
    mode: Option<Mode>,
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
    pdp: Option<PdpAnswer>,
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
    fn to_http(&self) -> anyhow::Result<Http> {
        let (method, path, host) = (self.method.clone(), self.path.clone(), self.host.clone());
        let mut http = Http { method, path, host, source: self.source, ..Http::default() };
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
        let thing = Thing::one_of([&self.tool, &self.prompt, &self.resource])?.map(|thing| {
            Thing { backend: self.backend.clone(), ..thing }.annotated(annotations.unwrap_or_default(), self.mode)
        });
        let (mut review, catalogue) = (Review::load(&self.resources.paths)?, self.catalogue.load()?);
        catalogue.iter().try_for_each(|catalogue| catalogue.check_backends(review.routes.values()))?;
        review.learn(catalogue.as_ref());
        let route = review.route(self.route.as_deref())?;
        route.check_backend(self.backend.as_deref())?;
        ensure!(thing.is_some() || route.is_http(), "give --tool, --prompt or --resource");

        let (caller, rejection) = match self.verify(&review, route)? {
            Some(Ok(caller)) => (Some(caller), None),
            Some(Err(why)) => {
                (None, Some(Answer::refusal("invalid_token", format!("the token is not accepted: {why}"))))
            }
            None => (claims.map(|claims| route.caller(claims)), None),
        };
        let query = Query {
            caller: caller.as_ref(),
            thing: thing.as_ref(),
            arguments: Arguments::Given(arguments.as_deref()),
            http: &self.request.to_http()?,
            pdp: self.pdp,
        };
        let (answer, steps) = rejection.map_or_else(|| route.explain(query), |answer| (answer, Vec::new()));
        let listed = thing.as_ref().and_then(|_| route.lists(query));
        output::print(&match self.output {
            Format::Json => output::json(&as_json(route, &answer, listed, &steps))?,
            Format::Text => as_text(&answer, listed, &steps),
        })?;
        Ok(ExitCode::from(u8::from(answer.word != Word::Allow)))
    }

    /// The token's holder or why it is refused, if there is a token and the route reads one.
    fn verify(&self, review: &Review, route: &Route) -> anyhow::Result<Option<Result<Caller, String>>> {
        let reads_tokens = route.config.auth != Auth::Unauthenticated && route.config.unavailable.is_none();
        let Some(token) = self.token.as_deref().filter(|_| reads_tokens) else { return Ok(None) };
        let token = flags::text_or_file(token)?;
        let url = review.config.public_urls(&self.public_url).remove(route.key.as_str()).unwrap_or_default();
        let verified = mcpgate_gateway::verify_token(&route.issuers, &url, token.trim_start_matches("Bearer "));
        Ok(Some(process::runtime()?.block_on(verified)))
    }
}

fn effect(step: &Step) -> &'static str {
    if step.effect == Effect::Allow { "allow" } else { "deny" }
}

fn as_text(answer: &Answer, listed: Option<bool>, steps: &[Step]) -> String {
    let line = |answer: &Answer| {
        let word = match answer.word {
            Word::Allow => "allow",
            Word::Pdp => "undecided",
            Word::Deny | Word::StepUp => "deny",
        };
        output::plain(&format!("{word}: {}", answer.why())) + "\n"
    };
    let mut text = line(answer);
    text.extend(answer.dry_run.iter().map(|other| format!("With DryRun policies enforced, {}", line(other))));
    if listed == Some(true) && answer.word == Word::Deny {
        text += "The item is listed, because other arguments could get it allowed.\n";
    }
    for steps in steps.chunk_by(|a, b| a.policy == b.policy) {
        let row = |step: &Step| {
            let finding = match &step.finding {
                Finding::Matched => "matches".to_owned(),
                Finding::Missed(field) => format!("no match: {field}"),
                Finding::Failed(field, why) => format!("error in {field}: {why}"),
                Finding::Depends => "depends on the arguments".to_owned(),
                Finding::Remote => "only the decision point can tell".to_owned(),
            };
            let name = if *step.rule == step.field { "" } else { &step.rule };
            vec![String::new(), step.field.clone(), name.to_owned(), effect(step).to_owned(), finding]
        };
        let heading =
            steps.first().map(|step| format!("{}{}", step.policy, if step.dry_run { " (DryRun)" } else { "" }));
        text += &format!("\n{}\n", output::plain(&heading.unwrap_or_default()));
        text += &output::table(&steps.iter().map(row).collect::<Vec<_>>());
    }
    text
}

fn as_json(route: &Route, answer: &Answer, listed: Option<bool>, steps: &[Step]) -> Value {
    let decision = |answer: &Answer| if answer.word == Word::Allow { "allow" } else { "deny" };
    let step = |step: &Step| {
        let (result, field, error) = match &step.finding {
            Finding::Matched => ("match", None, None),
            Finding::Missed(field) => ("noMatch", Some(field), None),
            Finding::Failed(field, why) => ("error", Some(field), Some(why)),
            Finding::Depends => ("depends", None, None),
            Finding::Remote => ("pdp", None, None),
        };
        json!({
            "policy": step.policy, "field": step.field, "rule": step.rule, "effect": effect(step),
            "dryRun": step.dry_run, "result": result, "failedField": field, "error": error,
        })
    };
    json!({
        "decision": decision(answer),
        "reason": answer.reason,
        "message": answer.cause,
        "route": route.key,
        "policy": answer.policy,
        "rule": answer.rule,
        "listed": listed,
        "dryRun": answer.dry_run.as_ref().map(|other| {
            json!({"decision": decision(other), "reason": other.reason, "policy": other.policy, "rule": other.rule})
        }),
        "rules": steps.iter().map(step).collect::<Vec<_>>(),
    })
}
