//! The two operations that memory and Redis both provide. They see only sealed bytes.

use std::time::Duration;

use async_trait::async_trait;

use crate::{Error, Key};

/// A value, and how long it lives.
#[derive(Clone, Copy)]
pub struct Write<'a> {
    pub value: &'a [u8],
    pub lifetime: Duration,
}

#[async_trait]
pub trait Backend: Send + Sync {
    async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error>;

    /// If the key holds `expected`, writes `new`, or removes the key if that is absent. Returns whether it did.
    async fn swap(&self, key: &Key, expected: Option<&[u8]>, new: Option<Write<'_>>) -> Result<bool, Error>;
}
