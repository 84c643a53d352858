//! Following a list's cursors. An empty cursor is a cursor like any other (2026-07-28, Pagination), but older servers
//! mean "no more" by it. Asked for that page, they start again, or answer with nothing or with an error.

/// Cursors are JSON text.
pub const EMPTY_CURSOR: &str = r#""""#;
pub const MAX_PAGES: usize = 1000;

/// A walk through the pages of one list.
#[derive(Default)]
pub struct Paging {
    cursor: Option<String>,
    met_empty_cursor: bool,
}

impl Paging {
    /// The cursor of the page to ask for.
    pub fn cursor(&self) -> Option<&str> {
        self.cursor.as_deref()
    }

    /// Whether the list may have ended already, so that an answer without a page is no failure.
    pub fn may_be_over(&self) -> bool {
        self.cursor() == Some(EMPTY_CURSOR)
    }

    /// Moves past a page of `listed` items, of which `new` had not come before. False if it was the last.
    pub fn advance(&mut self, next: Option<&str>, listed: usize, new: usize) -> bool {
        let is_empty = next == Some(EMPTY_CURSOR);
        let repeats = self.met_empty_cursor && new == 0 && (listed > 0 || is_empty);
        self.met_empty_cursor |= is_empty;
        self.cursor = next.filter(|_| !repeats).map(String::from);
        self.cursor.is_some()
    }
}
