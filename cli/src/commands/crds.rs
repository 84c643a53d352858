use std::{io::Write, process::ExitCode};

/// Print the CustomResourceDefinitions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate crds | kubectl apply -f -")]
pub struct Args {}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        std::io::stdout().write_all(mcpgate_crds::definitions_yaml()?.as_bytes())?;
        Ok(ExitCode::SUCCESS)
    }
}
