//! `mcpgate check`: reports errors and likely mistakes in resources.

use std::process::ExitCode;

use mcpgate_policy::Environment;
use serde_json::json;

use crate::{
    files::Files,
    flags,
    output::{self, Format, count},
};

/// Report errors and likely mistakes, each with its file, line and field
#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 without errors, 1 with errors.

Examples:
  mcpgate check -f policies/
  kustomize build overlays/prod | mcpgate check -f - --assume-secrets")]
pub struct Args {
    #[command(flatten)]
    resources: flags::Resources,
    /// Take Secrets that are not in the files to exist
    #[arg(long)]
    assume_secrets: bool,
    /// Exit with 1 for warnings too
    #[arg(long)]
    strict: bool,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let files = Files::load(&self.resources.paths)?;
        let environment = if self.assume_secrets { Environment::FilesWithoutSecrets } else { Environment::Files };
        let (compiled, mut problems) = files.compile(&environment);
        problems.extend(files.locate(&compiled.lint()));
        problems.sort();
        let errors = problems.iter().filter(|problem| problem.is_error()).count();
        let warnings = problems.len() - errors;
        let resources = files.objects.iter().filter(|object| object.id().kind.starts_with("Mcp")).count();
        output::print(&match self.output {
            Format::Json => output::json(
                &json!({"resources": resources, "errors": errors, "warnings": warnings, "diagnostics": problems}),
            )?,
            Format::Text => {
                let lines: String = problems.iter().map(|problem| output::plain(&problem.to_string()) + "\n").collect();
                let found = [(errors, "error"), (warnings, "warning")].into_iter().filter(|(number, _)| *number > 0);
                let found: Vec<String> = found.map(|(number, noun)| count(number, noun)).collect();
                let verdict = if found.is_empty() { "ok".to_owned() } else { found.join(", ") };
                format!("{lines}{}: {verdict}\n", count(resources, "resource"))
            }
        })?;
        Ok(ExitCode::from(u8::from(errors > 0 || (self.strict && warnings > 0))))
    }
}
