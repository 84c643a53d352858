//! `mcpgate import`: prints another gateway's configuration as mcpgate resources.

use std::{path::PathBuf, process::ExitCode};

use serde_json::json;

use crate::{
    files::Source,
    import::{Name, Product, import},
    output,
};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    Yaml,
    Json,
}

/// Print another gateway's configuration as mcpgate resources
#[derive(clap::Args)]
#[command(
    after_help = "What differs from the source, and what is left to fill in, goes to standard error and into comments.

Example:
  mcpgate import --from earl ~/.config/earl/config.toml --route team-a/earl > earl.yaml"
)]
pub struct Args {
    /// Whose configuration it is
    #[arg(long, value_enum)]
    from: Product,
    /// The configuration, or - for standard input
    file: PathBuf,
    /// The route that the policy targets, and the name of each resource [default: the value of --from]
    #[arg(long, value_name = "[NS/]NAME")]
    route: Option<Name>,
    /// The form of the resources
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let draft = import(self.from, Source::read(&self.file)?, self.route)?;
        draft.warnings.iter().for_each(|warning| output::print_stderr(format!("warning: {warning}")));
        draft.todos.iter().for_each(|todo| output::print_stderr(format!("to do: {todo}")));
        output::print(&match self.output {
            Format::Yaml => draft.to_yaml()?,
            Format::Json => output::json(&json!({"apiVersion": "v1", "kind": "List", "items": draft.resources}))?,
        })?;
        Ok(ExitCode::SUCCESS)
    }
}
