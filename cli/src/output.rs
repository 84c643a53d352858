//! Printing. Names come from policies, servers and logs, so each medium has a function that keeps them text.

use std::io::{self, Write};

use serde::Serialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Text,
    Json,
}

/// Writes to standard output. A reader that has had enough, such as `head`, is no error.
pub fn print(text: &str) -> io::Result<()> {
    match io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result,
    }
}

pub fn json(value: &impl Serialize) -> serde_json::Result<String> {
    // JSON escapes only the first block of control characters by itself.
    let text = serde_json::to_string_pretty(value)?;
    Ok(replace(&text, |c| (c != '\n' && is_invisible(c)).then(|| format!("\\u{:04x}", u32::from(c)))) + "\n")
}

/// One line on standard error. If that is closed, there is no one left to tell.
pub fn tell(line: impl ToString) {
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

/// For a terminal, on one line.
pub fn plain(text: &str) -> String {
    replace(text, |c| is_invisible(c).then(|| c.escape_default().to_string()))
}

/// For HTML and XML, in text or in a quoted attribute.
pub fn markup(text: &str) -> String {
    replace(&plain(text), |c| "&<>\"'".contains(c).then(|| format!("&#{};", u32::from(c))))
}

/// For Markdown, also in a table's cell. As code, a name cannot become a link or a mention.
pub fn markdown_name(text: &str) -> String {
    let text = plain(text);
    if text.trim().is_empty() || text.contains(['`', '|', '\\', '<', '[']) {
        format!("<code>{}</code>", replace(&text, |c| c.is_ascii_punctuation().then(|| format!("&#{};", u32::from(c)))))
    } else {
        format!("`{text}`")
    }
}

/// For Markdown prose that may quote names. It becomes code if one of them could be read as markup.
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

/// `1 error`, `2 errors`.
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
