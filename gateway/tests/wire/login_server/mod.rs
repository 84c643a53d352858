//! The gateway as an authorization server. Two replicas take turns, so each step lands on another than the last.

mod account_attacks;
mod accounts;
mod attacks;
mod flow;
mod issuer;
mod refresh;
mod world;
