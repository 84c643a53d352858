//! `mcpgate operator`: runs the Kubernetes operator.

use std::process::ExitCode;

use mcpgate_operator::Options;

use crate::process;

/// Tenants' expressions are parsed on these threads, and the parsers recurse.
const STACK_BYTES: usize = 16 << 20;

/// Run the operator: watch a cluster's resources and stream them to gateways. Outside a cluster it uses KUBECONFIG
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate operator --namespace mcpgate-system --allowed-hosts id.example.com")]
pub struct Args {
    #[command(flatten)]
    logging: process::Logging,
    #[command(flatten)]
    options: Options,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        self.logging.init();
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(2).thread_stack_size(STACK_BYTES).enable_all().build()?.block_on(async {
            mcpgate_operator::run(self.options, process::termination()?).await?;
            Ok(ExitCode::SUCCESS)
        })
    }
}
