//! The `mcpgate` binary.

mod commands;
mod process;

use std::{io::Write, process::ExitCode};

use clap::{Parser, Subcommand};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Decides who may use which MCP tool, prompt and resource.
#[derive(Parser)]
#[command(name = "mcpgate", version, after_help = "Exit status 2 is a usage or I/O error. Start with: mcpgate demo")]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Gateway(commands::gateway::Args),
    Operator(commands::operator::Args),
    Crds(commands::crds::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Gateway(args) => args.run(),
        Command::Operator(args) => args.run(),
        Command::Crds(args) => args.run(),
    };
    result.unwrap_or_else(|error| {
        // With standard error closed too, the exit status is all that can be said.
        let _ = writeln!(std::io::stderr(), "error: {error:#}");
        ExitCode::from(2)
    })
}
