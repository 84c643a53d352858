//! A list of one person's latest records, which keeps that person from filling a table.

use std::time::Duration;

use mcpgate_store::{Error, Key, Store};

/// Adds an id to the list. Returns the oldest ids that no longer fit, whose records the caller must remove.
pub async fn add(store: &Store, list: &Key, id: &str, most: usize, lifetime: Duration) -> Result<Vec<String>, Error> {
    let mut surplus = Vec::new();
    let push = |ids: Option<Vec<String>>| {
        let mut ids = ids.unwrap_or_default();
        ids.push(id.into());
        surplus = ids.drain(..ids.len().saturating_sub(most)).collect();
        ids
    };
    store.update(list, lifetime, push).await?;
    Ok(surplus)
}
