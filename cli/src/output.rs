//! Printing. Names come from policies, servers and logs, so each medium has a function that keeps them text.

use std::io::{self, Write};

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Writes to standard output. It is no error if the reader, such as `head`, has closed the pipe.
pub fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub fn json(value: &impl Serialize) -> serde_json::Result<String> {
    // serde_json escapes only the control characters below U+0020.
    let text = serde_json::to_string_pretty(value)?;
    Ok(replace(&text, |c| (c != '\n' && is_invisible(c)).then(|| format!("\\u{:04x}", u32::from(c)))) + "\n")
}

/// Writes one line to standard error. A failure is ignored, since there is nowhere to report it.
pub fn print_stderr(line: impl ToString) {
    writeln!(io::stderr(), "{}", plain(&line.to_string())).ok();
}

/// Characters that move the cursor, end a line or reorder text.
fn is_invisible(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        || matches!(c, '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn replace(text: &str, escape: impl Fn(char) -> Option<String>) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match escape(c) {
            Some(replacement) => escaped.push_str(&replacement),
            None => escaped.push(c),
        }
    }
    escaped
}

/// Escapes text for one line of a terminal.
pub fn plain(text: &str) -> String {
    replace(text, |c| is_invisible(c).then(|| c.escape_default().to_string()))
}

/// Escapes text for HTML and XML, in content or in a quoted attribute.
pub fn markup(text: &str) -> String {
    replace(&plain(text), |c| "&<>\"'".contains(c).then(|| format!("&#{};", u32::from(c))))
}

/// Formats a name as Markdown code, so that it cannot become a link or a mention. It is safe in a table's cell.
pub fn markdown_name(text: &str) -> String {
    let text = plain(text);
    if text.trim().is_empty() || text.contains(['`', '|', '\\', '<', '[']) {
        format!("<code>{}</code>", replace(&text, |c| c.is_ascii_punctuation().then(|| format!("&#{};", u32::from(c)))))
    } else {
        format!("`{text}`")
    }
}

/// Formats a sentence that may quote names. The whole sentence becomes code if a word could be read as Markdown.
pub fn markdown(text: &str) -> String {
    let is_word = |word: &str| {
        let bare = word.trim_matches(['(', ')', ',', '.', ';', ':']);
        // `rules[0]` is no link, since nothing follows its bracket.
        let bare = bare
            .strip_suffix(']')
            .and_then(|rest| rest.trim_end_matches(char::is_numeric).strip_suffix('['))
            .unwrap_or(bare);
        !bare.contains("www.")
            && !bare.contains("//")
            && !word.contains("](")
            && !bare.starts_with('_')
            && !bare.ends_with('_')
            && bare.chars().all(|c| c.is_alphanumeric() || "-_./:'".contains(c))
    };
    if text.split(' ').all(is_word) { text.to_owned() } else { markdown_name(text) }
}

pub fn markdown_table(header: &[String], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let line = |cells: &[String]| format!("| {} |\n", cells.join(" | "));
    let body: String = rows.into_iter().map(|row| line(&row)).collect();
    format!("{}|{}\n{body}", line(header), "---|".repeat(header.len()))
}

/// Aligned columns for a terminal.
pub fn table(rows: &[Vec<String>]) -> String {
    const WIDEST_PADDING: usize = 80;
    let rows: Vec<Vec<String>> = rows.iter().map(|row| row.iter().map(|cell| plain(cell)).collect()).collect();
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths: Vec<usize> = (0..).map_while(width).map(|width| width.min(WIDEST_PADDING)).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<String> = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        format!("{}\n", cells.join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}

/// A number with its noun, such as `1 error` or `2 errors`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
