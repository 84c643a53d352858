//! `mcpgate diff`: prints who gains and who loses access by a change.

use std::{io::BufReader, path::PathBuf, process::ExitCode, slice};

use anyhow::{Context, ensure};
use mcpgate_review::{Change, ChangedCall, Diff, Samples, SkipReason};
use serde_json::{Value, json};

use crate::{
    files::paths,
    output::{self, count, markdown, markdown_name, markdown_table},
    review_inputs::{self, CallersArgs, CatalogueArgs},
};

/// The most rows in a table of the Markdown report, which must fit in a comment on a pull request.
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
        let load = |path| review_inputs::load(slice::from_ref(path));
        let (mut old, mut new) = (load(&self.old)?, load(&self.new)?);
        let (personas, catalogue) = (self.callers.load()?, self.catalogue.load()?);
        [&mut old, &mut new].into_iter().for_each(|review| review.set_catalogue(catalogue.as_ref()));
        let samples = Samples { personas: personas.as_deref(), catalogue: catalogue.as_ref() };

        let mut diff = Diff::new(&old, &new, self.route.as_deref(), samples)?;
        if let Some(log) = &self.audit_log {
            let replayed = diff.replay_log(BufReader::new(paths::open(log)?));
            replayed.with_context(|| format!("cannot read {}", paths::name(log)))?;
        }
        for caveat in diff.not_compared.iter_mut().filter(|caveat| caveat.is_over_limit) {
            caveat.message += "; give --callers or --catalogue";
        }
        output::print(&match self.output {
            Format::Markdown => as_markdown(&diff, samples),
            Format::Json => output::json(&as_json(&diff))?,
        })?;
        Ok(ExitCode::from(u8::from(new.has_errors || (self.fail_on_widening && diff.may_widen()))))
    }
}

/// Why some lines of the audit log were skipped, and which flag would help.
fn describe(reason: SkipReason) -> &'static str {
    match reason {
        SkipReason::NeedsPdp => "a decision point would have to be asked",
        SkipReason::NotReproduced => "the old resources do not give the recorded decision",
        SkipReason::NeedsArguments => {
            "the policies read arguments, which the gateway records only with --audit-arguments"
        }
        SkipReason::NeedsClaims => {
            "the policies read claims that records do not hold; describe their callers with --callers"
        }
        SkipReason::NeedsAnnotations => "the tool's mode decides; give its annotations with --catalogue",
        SkipReason::UnknownRoute => "their route is not in the old resources",
        SkipReason::NoItem => "they are not a call, a get or a read",
        SkipReason::NotARecord => "they are not audit records",
    }
}

fn as_json(diff: &Diff<'_>) -> Value {
    let replay = diff.replay.as_ref().map(|replay| {
        let changed: Vec<_> =
            replay.changed.iter().map(|(call, times)| json!({"call": call, "count": times})).collect();
        let skipped: Vec<_> =
            replay.skipped.iter().map(|(why, times)| json!({"reason": describe(*why), "count": times})).collect();
        json!({"replayed": replay.replayed, "changed": changed, "skipped": skipped})
    });
    json!({
        "widens": diff.widens(),
        "mayWiden": diff.may_widen(),
        "gains": diff.gains,
        "losses": diff.losses,
        "notCompared": diff.not_compared,
        "replay": replay,
    })
}

fn as_markdown(diff: &Diff<'_>, samples: Samples<'_>) -> String {
    let replay = diff.replay.as_ref();
    let verdict = match (diff.widens(), diff.may_widen()) {
        (true, _) => "Access widens",
        (false, true) => "Access may widen",
        (false, false) => "No one was found to gain access",
    };
    let mut text =
        format!("## Access changes\n\n**{verdict}.** Gained: {}. Lost: {}.\n", diff.gains.len(), diff.losses.len());
    for (title, list) in
        [("Gained", &diff.gains), ("Lost", &diff.losses)].into_iter().filter(|(_, list)| !list.is_empty())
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
        let row = |(call, times): (&ChangedCall, &usize)| {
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
    for caveat in diff.not_compared.iter().take(MAX_ROWS) {
        let weight = if caveat.may_widen { " **This may widen access.**" } else { "" };
        text += &format!("- {}: {}.{weight}\n", markdown_name(&caveat.route), markdown(&caveat.message));
    }
    if diff.not_compared.len() > MAX_ROWS {
        text += &format!("- And {} more; `-o json` has them all.\n", diff.not_compared.len() - MAX_ROWS);
    }
    for (why, times) in replay.iter().flat_map(|replay| &replay.skipped) {
        text += &format!("- {} of the audit log: {}.\n", count(*times, "line"), describe(*why));
    }
    let callers =
        if samples.personas.is_some() { "those in the callers file" } else { "those made from the policies' subjects" };
    let items = if samples.catalogue.is_some() {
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
