//! Tables, and the names of their records.

use crate::keyring::digest;

/// Starts every key. The number is the version of the keys' and the records' format.
const PREFIX: &str = "mcpgate:1";

/// One kind of record. Tables do not share their capacity, so filling one takes nothing from another.
#[derive(Debug)]
pub struct Table {
    pub name: &'static str,
    /// The bytes that one tenant's records may add up to.
    pub capacity: usize,
    /// Whether the records stay readable after the session key that was in use has been dropped.
    pub durable: bool,
}

impl Table {
    /// The key of a tenant's record. The id is hashed, so it may be long, personal or secret.
    pub fn key(&'static self, tenant: &str, id: &[&str]) -> Key {
        let partition = format!("{PREFIX}:{}:{tenant}", self.name);
        Key { table: self, name: format!("{partition}:{}", digest(id)), partition }
    }
}

/// The name of one record.
#[derive(Clone, Debug)]
pub struct Key {
    pub(crate) table: &'static Table,
    /// The records of one table and one tenant, which share a capacity.
    pub(crate) partition: String,
    pub(crate) name: String,
}

impl Key {
    /// The key as Redis shows it.
    pub fn as_str(&self) -> &str {
        &self.name
    }

    /// What a value counts toward the capacity. The overhead is roughly that of the key and its index entries.
    pub(crate) fn weight(&self, value: &[u8]) -> usize {
        const OVERHEAD: usize = 512;
        OVERHEAD + value.len()
    }

    pub(crate) fn full(&self) -> crate::Error {
        crate::Error::Full { table: self.table.name, capacity: self.table.capacity }
    }
}
