//! Other gateways' configuration as our resources.
//!
//! An import keeps the meaning where that is safe, takes the stricter one where it is not, and says so. Where the
//! source restricts access in a way that cannot be carried over, the policy denies everything until someone has
//! looked at it.

mod agentgateway;
mod agentgateway_paths;
mod agentgateway_rules;
mod draft;
mod earl;
mod mcp_proxy;
mod secrets;
mod table;
mod toolhive;

use anyhow::{Context, anyhow};
use serde_json::Value;

pub use draft::{Draft, Name};

use crate::files::Source;
use table::Table;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Product {
    Earl,
    Agentgateway,
    Toolhive,
    McpProxy,
}

/// `route` is the name that the user asked for, if any.
pub fn import(product: Product, source: Source, route: Option<Name>) -> anyhow::Result<Draft> {
    let file = source.name.clone();
    let (default_name, value) = match product {
        Product::Earl => ("earl", toml(&source)?),
        Product::McpProxy => ("mcp-proxy", toml(&source)?),
        Product::Agentgateway => ("agentgateway", source.only_document()?.value()),
        Product::Toolhive => ("toolhive", toolhive::join_entities_json(source).only_document()?.value()),
    };
    let mut draft = Draft::new(route.unwrap_or_else(|| Name { namespace: None, name: default_name.into() }));
    let imported = Table::new(value, String::new()).and_then(|root| match product {
        Product::Earl => earl::import(root, &mut draft),
        Product::Agentgateway => agentgateway::import(root, &file, &mut draft),
        Product::Toolhive => toolhive::import(root, &mut draft),
        Product::McpProxy => mcp_proxy::import(root, &mut draft),
    });
    imported.context(file)?;
    draft.check();
    Ok(draft)
}

fn toml(source: &Source) -> anyhow::Result<Value> {
    toml::from_str(&source.text).map_err(|error| {
        // The error's own text quotes the line, which may hold a secret.
        let before = source.text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        let (line, column) =
            (before.split('\n').count(), before.rsplit('\n').next().unwrap_or_default().chars().count() + 1);
        anyhow!("{}:{line}:{column}: this is not TOML: {}", source.name, error.message())
    })
}
