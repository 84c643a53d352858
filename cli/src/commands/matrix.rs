//! `mcpgate matrix`: prints who can use what on a route.

use std::process::ExitCode;

use anyhow::anyhow;
use mcpgate_policy::config::Backend;
use mcpgate_review::{Access, Error, Matrix, Row, Samples};

use crate::{
    flags, matrix_page,
    output::{self, markdown_name},
    review_inputs::{self, CallersArgs, CatalogueArgs},
};

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Format {
    #[default]
    #[value(alias = "table")]
    Text,
    #[value(alias = "md")]
    Markdown,
    Html,
    Json,
}

/// Show who can use what on a route
#[derive(clap::Args)]
#[command(after_help = "Without --catalogue or --server, the rows are the names that the policies hold.

A file of callers gives each one's claims:
  callers:
    alice: {sub: alice, groups: [alpha]}

Example:
  mcpgate matrix -f policies/ --route team-a/github --catalogue tools.json -o html > access.html")]
pub struct Args {
    #[command(flatten)]
    resources: flags::Resources,
    /// The route; may be left out if there is only one
    #[arg(long, value_name = "NS/NAME")]
    route: Option<String>,
    #[command(flatten)]
    catalogue: CatalogueArgs,
    #[command(flatten)]
    callers: CallersArgs,
    /// The form of the report
    #[arg(short, long, value_enum, default_value_t)]
    output: Format,
}

impl Args {
    pub fn run(self) -> anyhow::Result<ExitCode> {
        let (mut review, catalogue) = (review_inputs::load(&self.resources.paths)?, self.catalogue.load()?);
        review.set_catalogue(catalogue.as_ref());
        let (route, personas) = (review.route(self.route.as_deref())?, self.callers.load()?);
        let samples = Samples { personas: personas.as_deref(), catalogue: catalogue.as_ref() };
        let matrix = Matrix::new(route, samples).map_err(|error| match error {
            Error::NotAnMcpRoute(_) => anyhow!("{error}; use explain or test"),
            Error::TooManyCells(_) => anyhow!("{error}; narrow it with --callers or --catalogue"),
            _ => error.into(),
        })?;
        for row in matrix.rows.iter().filter(|row| row.name_is_too_long) {
            output::print_stderr(format!(
                "warning: the prefix takes the tool {:?} past {} characters, which model APIs refuse",
                row.name,
                Backend::MAX_TOOL_NAME
            ));
        }
        let used = |access: &Access| matrix.rows.iter().flat_map(|row| &row.cells).any(|cell| cell.access == *access);
        let legend: Vec<String> =
            Access::ALL.into_iter().filter(used).map(|a| format!("{}: {}", a.word(), a.meaning())).collect();
        let lines = |name: fn(&str) -> String| {
            let line = |row: &Row| {
                [name(&row.label)].into_iter().chain(row.cells.iter().map(|c| c.access.word().into())).collect()
            };
            let header: Vec<String> =
                [&matrix.route].into_iter().chain(&matrix.callers).map(|text| name(text)).collect();
            (header, matrix.rows.iter().map(line).collect::<Vec<Vec<String>>>())
        };
        output::print(&match self.output {
            Format::Text => {
                let (header, rows) = lines(str::to_owned);
                format!("{}\n{}\n", output::table(&[vec![header], rows].concat()), legend.join("; "))
            }
            Format::Markdown => {
                let (header, rows) = lines(markdown_name);
                format!("{}\n{}\n", output::markdown_table(&header, rows), legend.join("; "))
            }
            Format::Html => matrix_page::render(&matrix),
            Format::Json => output::json(&matrix)?,
        })?;
        Ok(ExitCode::from(u8::from(review.has_errors)))
    }
}
