//! A matrix as one HTML page that loads nothing else.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::STANDARD};
use mcpgate_review::{Access, Matrix, Row};

use crate::output::markup;

const STYLE: &str = include_str!("page.css");
const SCRIPT: &str = include_str!("page.js");

pub fn render(matrix: &Matrix) -> String {
    // The Content-Security-Policy allows only this style and this script, in case a name escapes its quoting.
    let [style, script] = [STYLE, SCRIPT].map(|text| STANDARD.encode(digest(&SHA256, text.as_bytes())));
    let route = markup(&matrix.route);
    let legend: String = Access::ALL
        .map(|access| {
            format!(r#"<li><span class="{}">{}</span> {}</li>"#, access.word(), symbol(access), access.meaning())
        })
        .concat();
    let heading = |name: &String| format!(r#"<th scope="col" title="{0}"><span>{0}</span></th>"#, markup(name));
    let callers: String = matrix.callers.iter().map(heading).collect();
    let rows: String = matrix.rows.iter().map(row).collect();
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'">
<title>Access on {route}</title>
<style>{STYLE}</style>
<header>
<h1>Access on {route}</h1>
<label>Tools <input id="tools" type="search" placeholder="Search" autofocus></label>
<label>Callers <input id="callers" type="search" placeholder="Search"></label>
<label><input id="usable" type="checkbox"> Only what they can use</label>
<output id="count"></output>
<ul>{legend}</ul>
</header>
<main><table>
<thead><tr><td></td>{callers}</tr></thead>
<tbody>
{rows}</tbody>
</table></main>
<footer id="reason" aria-live="polite">Select a cell to see its reason. The arrow keys move between cells.</footer>
<script>{SCRIPT}</script>
</html>
"#
    )
}

fn symbol(access: Access) -> &'static str {
    match access {
        Access::Allow => "✓",
        Access::Conditional => "A",
        Access::StepUp => "S",
        Access::Pdp => "?",
        Access::Deny => "·",
    }
}

fn row(row: &Row) -> String {
    let cells = row.cells.iter().map(|cell| {
        let (class, meaning, reason) = (cell.access.word(), cell.access.meaning(), markup(&cell.reason));
        format!(r#"<td class="{class}" title="{meaning}: {reason}">{}</td>"#, symbol(cell.access))
    });
    format!("<tr><th scope=\"row\" title=\"{0}\">{0}</th>{1}</tr>\n", markup(&row.label), cells.collect::<String>())
}
