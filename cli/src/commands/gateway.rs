//! `mcpgate gateway`: runs a gateway that gets its configuration from an operator.

use std::{net::Ipv4Addr, process::ExitCode};

use mcpgate_gateway::{Gateway, Options, Subscription};
use tokio::signal::unix::{SignalKind, signal};

use crate::process;

/// Run the gateway with the config that an operator streams to it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  mcpgate gateway --operator 127.0.0.1:8443 --operator-ca ca.crt --token-file token")]
pub struct Args {
    #[command(flatten)]
    subscription: Subscription,
    #[command(flatten)]
    logging: process::Logging,
    #[command(flatten)]
    options: Options,
}

impl Args {
    pub fn run(mut self) -> anyhow::Result<ExitCode> {
        self.logging.init();
        self.options.listen.get_or_insert((Ipv4Addr::UNSPECIFIED, 8080).into());
        // Replicas cannot share one process's memory.
        self.options.store.memory = None;
        process::runtime()?.block_on(async {
            let (termination, mut hangup) = (process::termination()?, signal(SignalKind::hangup())?);
            let gateway = Gateway::start(self.options)?;
            tracing::info!(address = %gateway.address(), "waiting for a config");
            let following = self.subscription.follow(gateway.configurator());
            // A gateway that is draining still serves calls, so it follows changes to the end.
            let serving = async {
                tokio::pin!(termination);
                loop {
                    tokio::select! {
                        () = &mut termination => break,
                        _ = hangup.recv() => gateway.reopen_audit_log(),
                    }
                }
                gateway.stop().await;
            };
            tokio::select! {
                never = following => match never {},
                () = serving => Ok(ExitCode::SUCCESS),
            }
        })
    }
}
