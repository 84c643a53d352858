//! The backend for a single process.

use std::{
    collections::{BTreeSet, HashMap},
    time::Instant,
};

use async_trait::async_trait;
use parking_lot::Mutex;

use crate::{Backend, Error, Key, Write};

/// Records in this process's memory. Its size is bounded by the tables' capacities.
#[derive(Default)]
pub struct Memory(Mutex<HashMap<String, Partition>>);

impl std::fmt::Debug for Memory {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Memory")
    }
}

#[derive(Default)]
struct Partition {
    records: HashMap<String, Record>,
    by_expiry: BTreeSet<(Instant, String)>,
    weight: usize,
}

struct Record {
    value: Vec<u8>,
    expires: Instant,
    weight: usize,
}

impl Partition {
    fn remove(&mut self, name: &str) {
        if let Some((name, record)) = self.records.remove_entry(name) {
            self.by_expiry.remove(&(record.expires, name));
            self.weight -= record.weight;
        }
    }

    fn remove_expired(&mut self) {
        let now = Instant::now();
        while let Some((_, name)) = self.by_expiry.first().filter(|(expires, _)| *expires <= now).cloned() {
            self.remove(&name);
        }
    }
}

#[async_trait]
impl Backend for Memory {
    async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        let mut partitions = self.0.lock();
        let Some(partition) = partitions.get_mut(&key.partition) else { return Ok(None) };
        partition.remove_expired();
        Ok(partition.records.get(&key.name).map(|record| record.value.clone()))
    }

    async fn swap(&self, key: &Key, expected: Option<&[u8]>, new: Option<Write<'_>>) -> Result<bool, Error> {
        let mut partitions = self.0.lock();
        let partition = partitions.entry(key.partition.clone()).or_default();
        partition.remove_expired();
        let old = partition.records.get(&key.name);
        if old.map(|record| record.value.as_slice()) != expected {
            return Ok(false);
        }
        let Some(Write { value, lifetime }) = new else {
            partition.remove(&key.name);
            return Ok(true);
        };
        let weight = key.weight(value);
        if partition.weight - old.map_or(0, |record| record.weight) + weight > key.table.capacity {
            return Err(key.full());
        }
        let expires = Instant::now().checked_add(lifetime);
        let expires = expires.ok_or_else(|| Error::Unavailable("a record's lifetime is too long".into()))?;
        partition.remove(&key.name);
        partition.weight += weight;
        partition.by_expiry.insert((expires, key.name.clone()));
        partition.records.insert(key.name.clone(), Record { value: value.to_vec(), expires, weight });
        Ok(true)
    }
}
