use std::{path::PathBuf, process::ExitCode};

use anyhow::ensure;
use serde_json::{Value, json};

use crate::{
    output::{self, count, markdown, markdown_name, markdown_table},
    review::{
        Review,
        catalogue::CatalogueArgs,
        changes::{Change, Changes, Sample},
        personas::CallersArgs,
        query::Word,
        replay::{Call, Replay},
    },
};

/// A comment on a pull request has a limited size.
const MAX_ROWS: usize = 100;

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    #[value(aliases = ["md", "text"])]
    Markdown,
    Json,
}

/// Show who gains and who loses what by a change
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0, or 1 if NEW has errors or --fail-on-widening fails.

Example:
  mcpgate diff main/policies policies --catalogue tools.json --fail-on-widening > comment.md")]
pub struct Args {
    /// The resources before: a file, a folder, or - for standard input
    old: PathBuf,
    /// The resources after
    new: PathBuf,
    /// Compare only this route
    #[arg(long, value_name = "NS/NAME")]
    route: Option<String>,
    #[command(flatten)]
    catalogue: CatalogueArgs,
    #[command(flatten)]
    callers: CallersArgs,
    /// Also replay this audit log against the new resources
    #[arg(long, visible_alias = "replay", value_name = "FILE")]
    audit_log: Option<PathBuf>,
    /// Exit with 1 if anyone gains access, or could by a change that cannot be compared
    #[arg(long)]
    fail_on_widening: bool,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let piped = [Some(&self.old), Some(&self.new), self.audit_log.as_ref()]
            .into_iter()
            .flatten()
            .filter(|path| *path == "-");
        ensure!(piped.count() < 2, "standard input can be read only once");
        let (mut old, mut new) =
            (Review::load(std::slice::from_ref(&self.old))?, Review::load(std::slice::from_ref(&self.new))?);
        ensure!(
            !old.routes.is_empty() || !new.routes.is_empty(),
            "neither version has an McpRoute, so no access can be compared"
        );
        let (personas, catalogue) = (self.callers.load()?, self.catalogue.load()?);
        [&mut old, &mut new].into_iter().for_each(|review| review.learn(catalogue.as_ref()));
        let only =
            self.route.as_deref().map(|name| new.route(Some(name)).or_else(|_| old.route(Some(name)))).transpose()?;
        let only = only.map(|route| route.key.as_str());
        catalogue
            .iter()
            .try_for_each(|catalogue| catalogue.check_backends(old.routes.values().chain(new.routes.values())))?;
        let sample = Sample { personas: personas.as_deref(), catalogue: catalogue.as_ref() };

        let changes = Changes::between(&old, &new, only, sample);
        let replay = self.audit_log.as_deref().map(|log| Replay::run(log, &old, &new, only, sample)).transpose()?;
        let widens = !changes.gains.is_empty()
            || replay.iter().flat_map(|r| r.changed.keys()).any(|call| call.after == Word::Allow);
        let may_widen = widens || changes.not_compared.iter().any(|caveat| caveat.may_widen);
        output::print(&match self.output {
            Format::Markdown => report(&changes, replay.as_ref(), sample, widens, may_widen),
            Format::Json => output::json(&json!({
                "widens": widens,
                "mayWiden": may_widen,
                "gains": changes.gains,
                "losses": changes.losses,
                "notCompared": changes.not_compared,
                "replay": replay.as_ref().map(replay_json),
            }))?,
        })?;
        Ok(ExitCode::from(u8::from(new.has_errors || (self.fail_on_widening && may_widen))))
    }
}

fn replay_json(replay: &Replay) -> Value {
    let changed: Vec<Value> =
        replay.changed.iter().map(|(call, times)| json!({"call": call, "count": times})).collect();
    let skipped: Vec<Value> =
        replay.skipped.iter().map(|(why, times)| json!({"reason": why, "count": times})).collect();
    json!({"replayed": replay.replayed, "changed": changed, "skipped": skipped})
}

fn report(changes: &Changes, replay: Option<&Replay>, sample: Sample<'_>, widens: bool, may_widen: bool) -> String {
    let verdict = match (widens, may_widen) {
        (true, _) => "Access widens",
        (false, true) => "Access may widen",
        (false, false) => "No one was found to gain access",
    };
    let mut text = format!(
        "## Access changes\n\n**{verdict}.** Gained: {}. Lost: {}.\n",
        changes.gains.len(),
        changes.losses.len()
    );
    for (title, list) in
        [("Gained", &changes.gains), ("Lost", &changes.losses)].into_iter().filter(|(_, list)| !list.is_empty())
    {
        let row = |change: &Change| {
            let names = [&change.route, &change.caller, &change.label].map(|name| markdown_name(name));
            let words = [change.before.meaning(), change.after.meaning(), &change.reason].map(markdown);
            [names, words].concat()
        };
        text += &format!(
            "\n### {title}\n\n{}",
            table(&["Route", "Who", "What", "Before", "After", "Why"], list.iter().map(row))
        );
    }
    if let Some(replay) = replay {
        let differing: usize = replay.changed.values().sum();
        text += &format!(
            "\n### Audit log\n\n{} replayed, {differing} decided otherwise.\n",
            count(replay.replayed, "record")
        );
        let row = |(call, times): (&Call, &usize)| {
            let names = [&call.route, &call.subject, &call.name].map(|name| markdown_name(name));
            let words = [&times.to_string(), call.before.as_str(), call.after.as_str(), &call.reason].map(markdown);
            [&names[..], &words].concat()
        };
        if differing > 0 {
            text += &format!(
                "\n{}",
                table(&["Route", "Who", "What", "Calls", "Before", "After", "Why"], replay.changed.iter().map(row))
            );
        }
    }
    text += "\n### Not compared\n\n";
    for caveat in changes.not_compared.iter().take(MAX_ROWS) {
        let weight = if caveat.may_widen { " **This may widen access.**" } else { "" };
        text += &format!("- {}: {}.{weight}\n", markdown_name(&caveat.route), markdown(&caveat.message));
    }
    if changes.not_compared.len() > MAX_ROWS {
        text += &format!("- And {} more; `-o json` has them all.\n", changes.not_compared.len() - MAX_ROWS);
    }
    for (why, times) in replay.iter().flat_map(|replay| &replay.skipped) {
        text += &format!("- {} of the audit log: {why}.\n", count(*times, "line"));
    }
    let callers =
        if sample.personas.is_some() { "those in the callers file" } else { "those made from the policies' subjects" };
    let items = if sample.catalogue.is_some() {
        "those in the catalogue"
    } else {
        "those made from the policies' patterns, where `*` is any other text"
    };
    text + &format!("- Callers other than {callers}, and names other than {items}.\n")
}

fn table(header: &[&str], rows: impl ExactSizeIterator<Item = Vec<String>>) -> String {
    let left_out = rows.len().saturating_sub(MAX_ROWS);
    let table =
        markdown_table(&header.iter().map(|title| (*title).to_owned()).collect::<Vec<_>>(), rows.take(MAX_ROWS));
    if left_out == 0 { table } else { format!("{table}\nAnd {left_out} more; `-o json` has them all.\n") }
}
