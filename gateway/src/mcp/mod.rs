//! The protocol: a client's messages, its methods and revisions, and a server's replies. Nothing here decides or sends.

mod layout;
mod message;
mod method;
pub mod mirrored;
pub mod outcome;
pub mod reply;

pub use message::{Message, NamedItem, PROTOCOL_VERSION, RELATED_TASK, REQUEST_STATE};
pub use method::{List, Method};
pub use reply::{Entry, Reply};
