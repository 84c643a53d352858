//! The cache of decisions that read nothing but the caller and the item.
//!
//! A key names one engine and one caller, and neither ever changes or is reused, so an entry cannot go stale. One
//! table serves the whole process, which bounds its memory however many routes there are.

use std::{io::Write, sync::LazyLock};

use quick_cache::{Weighter, sync::Cache};

use crate::{Arguments, Caller, Decision, Item, Request};

const MAX_BYTES: u64 = 16 << 20;
const ENTRY_BYTES: u64 = 160;
const MAX_KEY_BYTES: usize = 640;

static TABLE: LazyLock<Cache<Box<[u8]>, Decision, Bytes>> =
    LazyLock::new(|| Cache::with_weighter((MAX_BYTES / 256) as usize, MAX_BYTES, Bytes));

#[derive(Clone)]
struct Bytes;

impl Weighter<Box<[u8]>, Decision> for Bytes {
    fn weight(&self, key: &Box<[u8]>, _: &Decision) -> u64 {
        ENTRY_BYTES + key.len() as u64
    }
}

pub(super) struct Key {
    bytes: [u8; MAX_KEY_BYTES],
    length: usize,
}

impl Key {
    /// Nothing for an item too large to be worth remembering.
    pub fn new(engine: u64, caller: &Caller, request: &Request<'_>, item: &Item<'_>) -> Option<Self> {
        let mut bytes = [0; MAX_KEY_BYTES];
        let mut rest = bytes.as_mut_slice();
        for number in [engine, caller.id, item.backend as u64] {
            rest.write_all(&number.to_le_bytes()).ok()?;
        }
        rest.write_all(&[item.kind as u8, u8::from(item.template), u8::from(item.arguments == Arguments::Unknown)])
            .ok()?;
        for text in [request.mcp_method, item.name, item.own_name, item.annotations.unwrap_or_default()] {
            rest.write_all(text.as_bytes()).ok()?;
            // This byte occurs in no UTF-8 text.
            rest.write_all(&[0xff]).ok()?;
        }
        let length = MAX_KEY_BYTES - rest.len();
        Some(Self { bytes, length })
    }

    fn as_bytes(&self) -> &[u8] {
        self.bytes.split_at(self.length).0
    }

    pub fn recall(&self) -> Option<Decision> {
        TABLE.get(self.as_bytes())
    }

    pub fn remember(&self, decision: &Decision) {
        TABLE.insert(self.as_bytes().into(), decision.clone());
    }
}
