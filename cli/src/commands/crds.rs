//! `mcpgate crds`: prints the CustomResourceDefinitions.

use std::process::ExitCode;

use crate::output;

/// Print the CustomResourceDefinitions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate crds | kubectl apply -f -")]
pub struct Args {}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        output::print(&mcpgate_crds::definitions_yaml()?)?;
        Ok(ExitCode::SUCCESS)
    }
}
