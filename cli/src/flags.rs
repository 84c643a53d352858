//! Flags and flag values that several commands take.

use std::path::{Path, PathBuf};

use anyhow::Context;
use serde_json::{Map, Value};

use crate::files::Source;

pub type Object = Map<String, Value>;

#[derive(clap::Args)]
pub struct Resources {
    /// Files or folders of resources, or - for standard input
    #[arg(short = 'f', long = "filename", value_name = "PATH", required = true, num_args = 1..)]
    pub paths: Vec<PathBuf>,
}

/// The text itself, or after `@` the content of a file (`@-` for standard input).
pub fn text_or_file(value: &str) -> anyhow::Result<String> {
    match value.strip_prefix('@') {
        Some(path) => Ok(Source::read(Path::new(path))?.text.trim().to_owned()),
        None => Ok(value.trim().to_owned()),
    }
}

/// A JSON object, given as in [`text_or_file`]. A repeated key is refused, as the gateway refuses it.
pub fn object(flag: &str, value: &str) -> anyhow::Result<Object> {
    let text = text_or_file(value)?;
    let object = serde_json::from_str(&text).with_context(|| format!("{flag} must be a JSON object"))?;
    Source { name: flag.into(), text }.only_document()?;
    Ok(object)
}
