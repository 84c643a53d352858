//! What every endpoint has at hand, and what it reports.

use mcpgate_store::Store;

use crate::{Claims, client::Documents, failure::Failure, web::Site};

pub struct Context<'a> {
    pub store: &'a Store,
    pub site: &'a Site,
    pub documents: &'a Documents,
    /// The Unix time at which the request arrived.
    pub now: u64,
    pub event: Event,
}

/// What became of one request, for the audit log and the metrics. It holds no token.
#[derive(Debug, Default)]
pub struct Event {
    /// `register`, `authorize`, `consent`, `callback`, `token`, `refresh`, `revoke`, `account_…` or `unknown`.
    pub step: &'static str,
    /// The key of the route, once it is known.
    pub route: Option<String>,
    pub client: Option<String>,
    /// The person's claims, once an issuer has vouched for them.
    pub claims: Option<Claims>,
    /// The reason and the details, if the request was refused.
    pub refusal: Option<(&'static str, String)>,
    /// The id for the audit record of a refusal. The error page shows it.
    pub id: Option<u128>,
}

impl Context<'_> {
    pub fn refuse(&mut self, failure: &Failure) {
        let cause = failure.cause.as_ref().map(|cause| format!(" ({cause})")).unwrap_or_default();
        self.event.refusal = Some((failure.reason, format!("{}{cause}", failure.message)));
        let mut bytes = [0; 16];
        self.event.id = aws_lc_rs::rand::fill(&mut bytes).ok().map(|()| u128::from_be_bytes(bytes));
    }
}
