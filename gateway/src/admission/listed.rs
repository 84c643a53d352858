//! Decisions that depend on what the backend lists: `listedOnly`, and rules on a tool's mode or annotations.
//!
//! A list describes one version of a tool, under one name. FastMCP also runs other versions, and takes a second address
//! for a tool. Such a call is judged as each tool that it could be, and must pass as all of them.

use mcpgate_policy::{Decision, Item, Kind, Outcome, name_behind, names_behind};

use super::{
    decide::judge,
    refuse::{refuse_because, undecided},
};
use crate::{
    base::{
        Reason,
        json::{Error, Object, Text},
        refusal::Refusal,
    },
    context::RequestContext,
    mcp::{List, Message, NamedItem},
    routing::Route,
    upstream::catalogue::{self, Catalogue, Listed},
};

/// What MCP says to assume of a tool without annotations.
const DEFAULT_HINTS: &str =
    r#"{"readOnlyHint":false,"destructiveHint":true,"idempotentHint":false,"openWorldHint":true}"#;

/// Whether the decision on the item needs its backend's list.
pub fn matters(route: &Route, item: &Item<'_>) -> bool {
    let (engine, Item { kind, backend, own_name, .. }) = (&route.engine, *item);
    if kind == Kind::Resource {
        return false;
    }
    let is_listed_only = route.config.backends.get(backend).is_some_and(|it| it.is_listed_only());
    let reads_hints = kind == Kind::Tool
        && engine.reads_annotations()
        && (engine.needs_annotations(backend, own_name) || name_behind(own_name).is_some());
    (is_listed_only || reads_hints) && engine.exposes(kind, backend, own_name)
}

pub async fn decide(
    context: &RequestContext,
    message: &Message<'_>,
    named: &NamedItem<'_>,
    item: Item<'_>,
) -> Result<Decision, Refusal> {
    let (engine, backend) = (&context.route.engine, context.route.backend(item.backend)?);
    let is_listed_only = backend.config.is_listed_only();
    let reads_hints = item.kind == Kind::Tool && engine.reads_annotations();
    let version = if reads_hints { Version::asked(message).unwrap_or(Version::Unknown) } else { Version::Listed };
    let list = if item.kind == Kind::Tool { List::Tools } else { List::Prompts };
    let describes_call = |catalogue: &Catalogue| catalogue.get(item.own_name).is_some_and(|it| version.is(Some(it)));
    let catalogue = match catalogue::with(context, message, backend, list, describes_call).await {
        Err(refusal) if is_listed_only || engine.enforces_annotations() => return Err(undecided(named, refusal)),
        // A DryRun policy changes no answer.
        fetched => fetched.ok(),
    };
    let find = |name: &str| catalogue.as_deref()?.get(name);
    let listed = find(item.own_name);
    if is_listed_only && listed.is_none() {
        return Err(refuse_because(context, named, Some(item.backend), Reason::NotListed));
    }

    let mut decision = judge(context, &Item { annotations: annotations(listed), ..item }).await;
    if !version.is(listed) {
        for annotations in [None, Some(DEFAULT_HINTS)] {
            decision = stricter(decision, judge(context, &Item { annotations, ..item }).await);
        }
    }
    let may_be_address = reads_hints && !catalogue.as_deref().is_some_and(describes_call);
    for own_name in names_behind(item.own_name).filter(|_| may_be_address).collect::<Vec<_>>() {
        // Only denies are tried on the tool behind the address: an allow may name the address alone.
        let behind = find(own_name);
        let unlisted = [None, Some(DEFAULT_HINTS)].into_iter().filter(|_| !version.is(behind));
        for annotations in unlisted.chain([annotations(behind)]).collect::<Vec<_>>() {
            let other = judge(context, &Item { own_name, annotations, ..item }).await;
            if other.objects()
                || (other.outcome == Outcome::Allow && other.dry_run.as_deref().is_some_and(Decision::objects))
            {
                decision = stricter(decision, other);
            }
        }
    }
    Ok(decision)
}

fn annotations(listed: Option<&Listed>) -> Option<&str> {
    listed?.annotations.as_deref()
}

fn stricter(one: Decision, other: Decision) -> Decision {
    let rank = |decision: &Decision| match decision.outcome {
        Outcome::Allow => u8::from(decision.dry_run.is_some()),
        Outcome::StepUp(_) => 2,
        Outcome::Failed => 3,
        Outcome::Deny | Outcome::Ambiguous => 4,
    };
    if rank(&other) > rank(&one) { other } else { one }
}

/// The version of a tool that a call asks for, in `_meta.fastmcp.version`.
enum Version {
    /// It names none.
    Listed,
    Exactly(String),
    /// A range, or something that servers may read in different ways.
    Unknown,
}

impl Version {
    fn asked(message: &Message<'_>) -> Result<Self, Error> {
        let exactly = |written| Text::parse(written).map(|text| Self::Exactly(text.value.into()));
        match message.meta.object("fastmcp")?.present("version")? {
            None => Ok(Self::Listed),
            Some(range) if range.starts_with('{') => {
                let range = Object::parse(range)?;
                let is_bounded = range.members.iter().any(|(key, value)| key != "eq" && *value != "null");
                if is_bounded { Ok(Self::Unknown) } else { range.present("eq")?.map_or(Ok(Self::Listed), exactly) }
            }
            Some(written) => exactly(written),
        }
    }

    /// Whether it is the version that the list describes.
    fn is(&self, listed: Option<&Listed>) -> bool {
        match self {
            Self::Listed => true,
            Self::Exactly(asked) => {
                listed.and_then(|it| it.version.as_deref()).is_some_and(|it| plain(it) == plain(asked))
            }
            Self::Unknown => false,
        }
    }
}

/// `2` for `v2.0`, which PEP 440 makes the same version. Anything but numbers and dots stays as it is.
fn plain(version: &str) -> &str {
    let numbers = version.strip_prefix('v').unwrap_or(version);
    let is_number = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if numbers.split('.').all(is_number) { numbers.trim_end_matches(".0") } else { version }
}
