//! The OAuth 2.1 authorization server that the gateway puts in front of an OpenID issuer.
//!
//! MCP clients register here, people log in at the issuer, and this server issues tokens of its own. It knows nothing
//! of the gateway: [`Server::handle`] takes a plain request, and the traits in `host` and `route` are all that it asks for.
//!
//! | Step | Module | Where its state is |
//! |---|---|---|
//! | A client identifies itself | `client` | In the client id |
//! | The person consents | `consent` | In the form, sealed to the browser |
//! | The person logs in at the issuer | `flow`, `callback`, `issuer`, `oauth` | In a sealed cookie |
//! | The client gets and refreshes tokens | `token`, `grant` | In the store |
//! | The client calls its route | `access` | In the sealed access token |
//! | The person connects their own account at a backend | `account` | In the store |
//!
//! So nothing is written to the store until an issuer has vouched for a person.

mod access;
mod account;
mod address;
mod authorization;
mod callback;
mod client;
mod consent;
mod context;
mod failure;
mod flow;
mod grant;
mod host;
mod issuer;
mod metadata;
mod oauth;
mod pages;
mod rate;
mod recent;
mod route;
mod scope;
mod server;
mod session;
mod token;
mod web;

pub use access::{AccessToken, is_own_token};
pub use account::{Account, AccountError, Provider, ProviderSettings, Renewed, Slot, account_target};
pub use address::is_public;
pub use context::Event;
pub use host::{Claims, HttpClient, Request, Response, Verifier, VerifyError};
pub use issuer::{Issuer, Settings};
pub use metadata::METADATA_PATH;
pub use route::{Directory, Route};
pub use server::{MAX_BODY_BYTES, Server};
pub use session::Person;
pub use web::PREFIX;
