//! Talking to backends: credentials, headers, sessions, and the catalogue of what each one offers.

pub mod account;
mod ask;
pub mod catalogue;
mod cookies;
mod credentials;
mod failure;
mod fan_out;
pub mod headers;
mod inspect;
mod lag;
mod name_owner;
mod paging;
pub mod query;
mod resource_owner;
mod sessions;
mod transport;

pub use ask::{
    ACCEPT_BOTH, Author, BackendReply, BackendRequest, MAX_ANSWER_BYTES, Received, ReplyReader, ask, random_name,
};
pub use failure::{Failure, failed, refuses_revision};
pub use fan_out::{FanOut, fan_out};
pub use inspect::live_catalogue;
pub use lag::{Topic, ask_briefly, briefly, note_outcome, wait_limit};
pub use name_owner::{NameOwners, Ownership, name_owner};
pub use paging::{EMPTY_CURSOR, MAX_PAGES, Paging};
pub use resource_owner::{ResourceLists, resource_owners};
pub use sessions::{Rejoins, close_session, deliver, start_session};
pub use transport::{dispatch, send, with_timeout};
