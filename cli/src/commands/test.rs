use std::{fs, path::PathBuf, process::ExitCode};

use anyhow::{Context, ensure};
use serde_json::json;

use crate::{
    files::{Document, Source, paths},
    flags,
    output::{self, count, markup, plain},
    review::{
        Review,
        catalogue::CatalogueArgs,
        suite::{Outcome, Run},
    },
};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
    Junit,
}

/// Compare decisions with those that files of tests expect
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if all pass, 1 if one fails or a resource has an error.

A file of tests:
  version: 1
  callers:
    alice: {sub: alice, groups: [alpha]}
  tests:
  - {caller: alice, tool: github.search_repos, mode: read, expect: allow}

Example:
  mcpgate test tests/ -f policies/ --junit report.xml")]
pub struct Args {
    /// Files or folders of tests [default: the tests among the resources]
    #[arg(value_name = "TESTS")]
    tests: Vec<PathBuf>,
    #[command(flatten)]
    resources: flags::Resources,
    #[command(flatten)]
    catalogue: CatalogueArgs,
    /// Also write a JUnit report to this file
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Exit with 1 if there is a rule that no test matches
    #[arg(long)]
    fail_on_unreached: bool,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (mut review, catalogue) = (Review::load(&self.resources.paths)?, self.catalogue.load()?);
        catalogue.iter().try_for_each(|catalogue| catalogue.check_backends(review.routes.values()))?;
        review.learn(catalogue.as_ref());
        let mut run = Run::new(&review);
        let named = self.named_suites()?;
        (if self.tests.is_empty() { &review.files.tests } else { &named })
            .iter()
            .try_for_each(|suite| run.add(suite))?;
        ensure!(!run.outcomes.is_empty(), "there are no tests; `mcpgate test --help` shows a file of them");
        let failed = run.outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
        let passed = run.outcomes.len() - failed;
        if let Some(path) = &self.junit {
            fs::write(path, junit(&run.outcomes)).with_context(|| format!("cannot write {}", path.display()))?;
        }
        output::print(&match self.output {
            Format::Text => {
                format!("{}{}: {passed} passed, {failed} failed\n", text(&run), count(run.outcomes.len(), "test"))
            }
            Format::Json => output::json(
                &json!({"passed": passed, "failed": failed, "tests": run.outcomes, "unreached": run.unreached}),
            )?,
            Format::Junit => junit(&run.outcomes),
        })?;
        let unreached = self.fail_on_unreached && !run.unreached.is_empty();
        Ok(ExitCode::from(u8::from(failed > 0 || review.has_errors || unreached)))
    }

    /// A folder may hold resources and other files beside its tests, but a file that is named must be tests.
    fn named_suites(&self) -> anyhow::Result<Vec<Document>> {
        let mut suites = Vec::new();
        for path in paths::expand(&self.tests)? {
            let documents = Source::read(&path)?.documents()?.into_iter();
            suites.extend(documents.filter(|document| self.tests.contains(&path) || document.is_suite()));
        }
        Ok(suites)
    }
}

fn text(run: &Run<'_>) -> String {
    let failures = run
        .outcomes
        .iter()
        .filter_map(|test| Some(format!("{}: FAIL {}: {}", test.place, test.name, test.failure.as_ref()?)));
    let unreached = run.unreached.iter().map(|id| {
        let name = if id.rule == id.field { String::new() } else { format!(" ({})", id.rule) };
        format!("no test reaches {}{name} of {}", id.field, id.policy)
    });
    failures.chain(unreached).map(|line| plain(&line) + "\n").collect()
}

fn junit(outcomes: &[Outcome]) -> String {
    let counts = |tests: &[Outcome]| {
        format!(r#"tests="{}" failures="{}""#, tests.len(), tests.iter().filter(|test| test.failure.is_some()).count())
    };
    let mut xml =
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"mcpgate\" {}>\n", counts(outcomes));
    for tests in outcomes.chunk_by(|a, b| a.file == b.file) {
        let file = tests.first().map(|test| markup(&test.file)).unwrap_or_default();
        xml += &format!("  <testsuite name=\"{file}\" {}>\n", counts(tests));
        for test in tests {
            xml += &format!("    <testcase classname=\"{file}\" name=\"{}\"", markup(&test.name));
            xml += &match &test.failure {
                Some(why) => {
                    format!("><failure message=\"{}\">{}</failure></testcase>\n", markup(why), markup(&test.place))
                }
                None => "/>\n".to_owned(),
            };
        }
        xml += "  </testsuite>\n";
    }
    xml + "</testsuites>\n"
}
