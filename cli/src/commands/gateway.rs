//! `mcpgate gateway`: runs a gateway that gets its configuration from an operator.

use std::{net::Ipv4Addr, process::ExitCode};

use mcpgate_gateway::{Gateway, Options, Subscription};

use crate::process;

/// Run the gateway with the config that an operator streams to it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate gateway --operator 127.0.0.1:8443 --operator-ca ca.crt --token-file token")]
pub struct Args {
    #[command(flatten)]
    subscription: Subscription,
    #[command(flatten)]
    options: Options,
}

impl Args {
    pub fn run(mut self) -> anyhow::Result<ExitCode> {
        process::init_logging();
        self.options.listen.get_or_insert((Ipv4Addr::UNSPECIFIED, 8080).into());
        process::runtime()?.block_on(async {
            let termination = process::termination()?;
            let gateway = Gateway::start(self.options)?;
            tracing::info!(address = %gateway.address(), "waiting for a config");
            let following = self.subscription.follow(gateway.configurator());
            // A gateway that is draining still serves calls, so it follows changes to the end.
            let serving = async {
                termination.await;
                gateway.stop().await;
            };
            tokio::select! {
                never = following => match never {},
                () = serving => Ok(ExitCode::SUCCESS),
            }
        })
    }
}
