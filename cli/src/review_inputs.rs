//! Reads what `explain`, `test`, `matrix` and `diff` work on: resources, catalogues and callers.

use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use mcpgate_policy::Environment;
use mcpgate_review::{Catalogue, Persona, Review};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    files::{Files, Source},
    flags, output, process,
};

/// Compiles the resources for a review, and prints their errors. Secrets need not be among the files.
pub fn compile(files: &Files) -> anyhow::Result<Review> {
    let (compiled, problems) = files.compile(&Environment::FilesWithoutSecrets);
    problems.iter().filter(|problem| problem.is_error()).for_each(output::print_stderr);
    // A file that cannot be read may hold a deny, so no decision would be sound.
    ensure!(!files.is_partial(), "the resources cannot be read");
    Ok(Review::new(compiled)?)
}

/// Reads the resources at these paths, and [compiles](compile) them.
pub fn load(paths: &[PathBuf]) -> anyhow::Result<Review> {
    compile(&Files::load(paths)?)
}

#[derive(clap::Args)]
pub struct CatalogueArgs {
    /// A saved answer to tools/list, or a list of names; may be repeated
    #[arg(long, visible_aliases = ["catalog", "tools"], value_name = "[BACKEND=]FILE")]
    catalogue: Vec<String>,
    /// A live MCP server to list the tools of; may be repeated
    #[arg(long, value_name = "[BACKEND=]URL")]
    server: Vec<String>,
    /// The bearer token for --server, or @FILE
    #[arg(long, value_name = "TOKEN", env = "MCPGATE_SERVER_TOKEN", hide_env_values = true)]
    server_token: Option<String>,
}

impl CatalogueArgs {
    /// The catalogue, if a flag names a list.
    pub fn load(&self) -> anyhow::Result<Option<Catalogue>> {
        let mut catalogue = Catalogue::default();
        for (backend, path) in self.catalogue.iter().map(|flag| split_backend(flag)) {
            let pages = Source::read(Path::new(path))?.documents()?;
            let items = pages.iter().map(|page| Catalogue::read_page(&page.value())).collect::<Result<Vec<_>, _>>();
            let items = items.with_context(|| format!("{path} is not a catalogue"))?.concat();
            ensure!(!items.is_empty(), "{path} lists nothing");
            catalogue.add(backend, items);
        }
        for (backend, url) in self.server.iter().map(|flag| split_backend(flag)) {
            let token = self.server_token.as_deref().map(flags::text_or_file).transpose()?;
            let tools = process::runtime()?.block_on(mcpgate_gateway::live_catalogue(url, token.as_deref()));
            let tools = tools.map_err(|error| anyhow!("cannot list the tools of --server: {error}"))?;
            catalogue.add(backend, Catalogue::read_page(&json!(tools))?);
        }
        Ok((!self.catalogue.is_empty() || !self.server.is_empty()).then_some(catalogue))
    }

    /// Tells a review what its backends list.
    pub fn apply(&self, review: &mut Review) -> anyhow::Result<()> {
        let catalogue = self.load()?;
        catalogue.iter().try_for_each(|catalogue| catalogue.check_backends(review.routes.values()))?;
        review.set_catalogue(catalogue.as_ref());
        Ok(())
    }
}

/// Splits `[BACKEND=]REST`. A `=` inside a path or a URL names no backend.
fn split_backend(flag: &str) -> (Option<String>, &str) {
    match flag.split_once('=') {
        Some((backend, rest)) if !backend.contains(['/', ':']) => (Some(backend.to_owned()), rest),
        _ => (None, flag),
    }
}

#[derive(clap::Args)]
pub struct CallersArgs {
    /// A file with `callers`, such as a file of tests [default: the subjects that the policies name]
    #[arg(long, value_name = "FILE")]
    callers: Option<PathBuf>,
}

impl CallersArgs {
    /// The callers, if the flag names a file.
    pub fn load(&self) -> anyhow::Result<Option<Vec<Persona>>> {
        self.callers.as_deref().map(read_callers).transpose()
    }
}

fn read_callers(path: &Path) -> anyhow::Result<Vec<Persona>> {
    #[derive(Deserialize)]
    struct File {
        callers: flags::Object,
    }
    let file: File = Source::read(path)?.only_document()?.read()?;
    ensure!(!file.callers.is_empty(), "{} has no callers", path.display());
    let persona = |(name, claims): (String, Value)| {
        let claims =
            serde_json::from_value(claims).with_context(|| format!("{}: the claims of {name}", path.display()))?;
        Ok(Persona::new(name, claims))
    };
    file.callers.into_iter().map(persona).collect()
}
