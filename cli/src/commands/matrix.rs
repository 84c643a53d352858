use std::process::ExitCode;

use anyhow::ensure;
use mcpgate_policy::config::Backend;

use crate::{
    flags,
    output::{self, markdown_name},
    review::{
        Review,
        catalogue::CatalogueArgs,
        grid::{Access, Grid, MAX_CELLS, Row},
        page,
        personas::{self, CallersArgs},
        samples,
    },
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
        let (mut review, catalogue) = (Review::load(&self.resources.paths)?, self.catalogue.load()?);
        review.learn(catalogue.as_ref());
        let route = review.route(self.route.as_deref())?;
        ensure!(!route.is_http(), "{} is an Http route, which has no tools; use explain or test", route.key);
        let personas = self.callers.load()?.unwrap_or_else(|| personas::named_by(&[route]));
        catalogue.iter().try_for_each(|catalogue| catalogue.check_backends([route].into_iter()))?;
        let things =
            catalogue.as_ref().map_or_else(|| samples::named_by(&[route], false), |catalogue| catalogue.on(route));
        ensure!(
            personas.len() * things.len() <= MAX_CELLS,
            "a matrix is limited to {MAX_CELLS} cells; narrow it with --callers or --catalogue"
        );
        for thing in things.iter().filter(|thing| route.makes_too_long(thing)) {
            output::tell(format!(
                "warning: the prefix takes the tool {:?} past {} characters, which model APIs refuse",
                thing.name,
                Backend::MAX_TOOL_NAME
            ));
        }
        let grid = Grid::new(route, &personas, &things, catalogue.is_none());
        let used = |access: &Access| grid.rows.iter().flat_map(|row| &row.cells).any(|cell| cell.access == *access);
        let legend: Vec<String> =
            Access::ALL.into_iter().filter(used).map(|a| format!("{}: {}", a.word(), a.meaning())).collect();
        let lines = |name: fn(&str) -> String| {
            let line = |row: &Row| {
                [name(&row.label)].into_iter().chain(row.cells.iter().map(|c| c.access.word().into())).collect()
            };
            let header: Vec<String> = [&grid.route].into_iter().chain(&grid.callers).map(|text| name(text)).collect();
            (header, grid.rows.iter().map(line).collect::<Vec<Vec<String>>>())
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
            Format::Html => page::render(&grid),
            Format::Json => output::json(&grid)?,
        })?;
        Ok(ExitCode::from(u8::from(review.has_errors)))
    }
}
