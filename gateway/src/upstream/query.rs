//! `forwardQuery`: which of the client's query parameters a backend gets.

use std::borrow::Cow;

use http::uri::PathAndQuery;
use url::form_urlencoded;

use crate::{base::refusal::Refusal, context::RequestContext, routing::Backend};

/// Refuses a request that repeats a parameter which is passed on, because servers differ on which value counts.
pub fn check(context: &RequestContext) -> Result<(), Refusal> {
    match context.route.config.repeated_parameter(context.inbound.head.uri.query().unwrap_or_default()) {
        Some(name) => Err(Refusal::invalid(format!("The query parameter {name} is repeated"))),
        None => Ok(()),
    }
}

/// The parameters that the backend gets. They are encoded afresh, so that it reads the values that rules saw.
pub fn forwarded(context: &RequestContext, backend: &Backend) -> String {
    if backend.config.forward_query.is_empty() {
        return String::new();
    }
    let listed = |(name, _): &(Cow<'_, str>, _)| backend.config.forward_query.iter().any(|it| it == name);
    let query =
        form_urlencoded::Serializer::new(String::new()).extend_pairs(context.inbound.query().filter(listed)).finish();
    // Not every server reads `+` as a space.
    query.replace('+', "%20")
}

/// The target with the forwarded parameters after its own.
pub fn append(context: &RequestContext, backend: &Backend, target: &PathAndQuery) -> Option<PathAndQuery> {
    match (forwarded(context, backend), target.query()) {
        (query, _) if query.is_empty() => Some(target.clone()),
        (query, Some(_)) => format!("{target}&{query}").parse().ok(),
        (query, None) => format!("{target}?{query}").parse().ok(),
    }
}
