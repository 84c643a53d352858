//! `mcpgate test`: runs test files and reports their results.

use std::{collections::BTreeSet, fs, path::PathBuf, process::ExitCode};

use anyhow::{Context, anyhow, ensure};
use mcpgate_policy::Segment;
use mcpgate_review::{InvalidTest, RuleId, TestFile, TestResult, TestRun};
use serde::Serialize;
use serde_json::json;

use crate::{
    files::{Document, Files, Source, paths},
    flags,
    output::{self, count, markup, plain},
    review_inputs::{self, CatalogueArgs},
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
        let files = Files::load(&self.resources.paths)?;
        let mut review = review_inputs::compile(&files)?;
        self.catalogue.apply(&mut review)?;
        let (mut run, mut tests) = (TestRun::new(&review), Vec::new());
        for document in if self.tests.is_empty() { files.tests } else { self.named_test_files()? } {
            tests.extend(run_file(&mut run, &document)?);
        }
        ensure!(!tests.is_empty(), "there are no tests; `mcpgate test --help` shows a file of them");
        let failed = count_failures(&tests);
        let passed = tests.len() - failed;
        if let Some(path) = &self.junit {
            fs::write(path, junit(&tests)).with_context(|| format!("cannot write {}", path.display()))?;
        }
        output::print(&match self.output {
            Format::Text => {
                format!(
                    "{}{}: {passed} passed, {failed} failed\n",
                    text(&tests, &run.unreached),
                    count(tests.len(), "test")
                )
            }
            Format::Json => {
                output::json(&json!({"passed": passed, "failed": failed, "tests": tests, "unreached": run.unreached}))?
            }
            Format::Junit => junit(&tests),
        })?;
        let unreached = self.fail_on_unreached && !run.unreached.is_empty();
        Ok(ExitCode::from(u8::from(failed > 0 || review.has_errors || unreached)))
    }

    /// The test files that the arguments name. In a folder, other files are skipped.
    fn named_test_files(&self) -> anyhow::Result<Vec<Document>> {
        let mut found = Vec::new();
        for path in paths::expand(&self.tests)? {
            let documents = Source::read(&path)?.documents()?.into_iter();
            found.extend(documents.filter(|document| self.tests.contains(&path) || document.is_test_file()));
        }
        Ok(found)
    }
}

/// A test's result, with where the test is written.
#[derive(Serialize)]
struct PlacedResult {
    file: String,
    /// `file:line:column`.
    place: String,
    #[serde(flatten)]
    result: TestResult,
}

fn run_file(run: &mut TestRun<'_>, document: &Document) -> anyhow::Result<Vec<PlacedResult>> {
    TestFile::check_version(&document.value()).with_context(|| document.file().to_owned())?;
    let place = |index| document.place(&[Segment::Key("tests".into()), Segment::Index(index)]);
    let results = run.run(&document.read()?);
    let results = results.map_err(|InvalidTest { index, error }| anyhow!("{}: {error}", place(index)))?;
    let placed = |(index, result)| PlacedResult { file: document.file().into(), place: place(index), result };
    Ok(results.into_iter().enumerate().map(placed).collect())
}

fn count_failures(tests: &[PlacedResult]) -> usize {
    tests.iter().filter(|test| test.result.failure.is_some()).count()
}

fn text(tests: &[PlacedResult], unreached: &BTreeSet<RuleId>) -> String {
    let failures = tests.iter().filter_map(|PlacedResult { place, result, .. }| {
        Some(format!("{place}: FAIL {}: {}", result.name, result.failure.as_ref()?))
    });
    let unreached = unreached.iter().map(|id| {
        let name = if id.rule == id.field { String::new() } else { format!(" ({})", id.rule) };
        format!("no test reaches {}{name} of {}", id.field, id.policy)
    });
    failures.chain(unreached).map(|line| plain(&line) + "\n").collect()
}

fn junit(all: &[PlacedResult]) -> String {
    let counts = |tests: &[PlacedResult]| format!(r#"tests="{}" failures="{}""#, tests.len(), count_failures(tests));
    let mut xml =
        format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"mcpgate\" {}>\n", counts(all));
    for tests in all.chunk_by(|a, b| a.file == b.file) {
        let file = tests.first().map(|test| markup(&test.file)).unwrap_or_default();
        xml += &format!("  <testsuite name=\"{file}\" {}>\n", counts(tests));
        for test in tests {
            xml += &format!("    <testcase classname=\"{file}\" name=\"{}\"", markup(&test.result.name));
            xml += &match &test.result.failure {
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
