//! The `mcpgate` binary.

mod commands;
mod demo;
mod files;
mod flags;
mod import;
mod matrix_page;
mod output;
mod process;
mod review_inputs;
mod signer;

use std::process::ExitCode;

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
    Demo(commands::demo::Args),
    Serve(commands::serve::Args),
    Gateway(commands::gateway::Args),
    Operator(commands::operator::Args),
    Crds(commands::crds::Args),
    Token(commands::token::Args),
    Check(commands::check::Args),
    Explain(commands::explain::Args),
    Test(commands::test::Args),
    Matrix(commands::matrix::Args),
    Diff(commands::diff::Args),
    Import(commands::import::Args),
    Completions(commands::completions::Args),
}

fn main() -> ExitCode {
    let result = match Cli::parse().command {
        Command::Demo(args) => args.run(),
        Command::Serve(args) => args.run(),
        Command::Gateway(args) => args.run(),
        Command::Operator(args) => args.run(),
        Command::Crds(args) => args.run(),
        Command::Token(args) => args.run(),
        Command::Check(args) => args.run(),
        Command::Explain(args) => args.run(),
        Command::Test(args) => args.run(),
        Command::Matrix(args) => args.run(),
        Command::Diff(args) => args.run(),
        Command::Import(args) => args.run(),
        Command::Completions(args) => args.run(),
    };
    result.unwrap_or_else(|error| {
        process::report(format!("error: {error:#}"), true);
        ExitCode::from(2)
    })
}
