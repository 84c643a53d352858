//! The flags that say where the store is.

use std::{convert::Infallible, path::PathBuf, sync::Arc};

use clap::Args;
use mcpgate_policy::config::Secret;
use mcpgate_store::Memory;

/// Where the records that replicas share are kept.
#[derive(Args, Clone, Debug)]
#[group(skip)]
#[command(next_help_heading = "Store")]
#[non_exhaustive]
pub struct StoreOptions {
    /// The Redis or Valkey that replicas share: redis://HOST:PORT or rediss://HOST:PORT [default: memory for serve]
    #[arg(long = "store-url", value_name = "URL", env = "MCPGATE_STORE_URL", hide_env_values = true, value_parser = secret)]
    pub url: Option<Secret>,
    /// The store's password. Give it in the environment, since other users can see a process's flags
    #[arg(long = "store-password", value_name = "TEXT", env = "MCPGATE_STORE_PASSWORD", hide_env_values = true, value_parser = secret)]
    pub password: Option<Secret>,
    /// PEM certificates that verify the store, in place of the system's
    #[arg(long = "store-ca-file", value_name = "FILE")]
    pub ca_file: Option<PathBuf>,
    /// The store to use without a URL. Without this too, routes that need a store answer 503.
    #[arg(skip = Some(Arc::default()))]
    pub memory: Option<Arc<Memory>>,
}

/// It never fails, because clap would print the value.
fn secret(text: &str) -> Result<Secret, Infallible> {
    Ok(Secret::new(text.trim()))
}
