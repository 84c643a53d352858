//! Records that gateway replicas share. A [`Store`] keeps them in [`Memory`] or in [`Redis`].
//!
//! - Every record expires, and is encrypted and bound to its [`Key`].
//! - Every write is a compare-and-swap, so replicas cannot overwrite each other by accident.
//! - Nothing is evicted. A [`Table`] has a capacity for each tenant, and a write past it fails.

mod backend;
mod durable;
mod error;
mod key;
mod keyring;
mod lock;
mod memory;
mod redis;
mod store;

pub use backend::{Backend, Write};
pub use error::Error;
pub use key::{Key, Table};
pub use keyring::{Keyring, digest, random_id};
pub use lock::Lock;
pub use memory::Memory;
pub use redis::{Redis, RedisSettings};
pub use store::{Entry, Store};
