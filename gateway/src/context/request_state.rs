//! A server's `requestState` (2026-07-28), which a client sends back when it repeats a request with more input. It is
//! sealed on its way out, so that only the caller who got it can use it, and only at the backend that gave it.

use mcpgate_policy::config::StateSealing;

use super::RequestContext;
use crate::{
    base::{
        json::{Edits, Object, quote},
        seal::Purpose,
    },
    mcp::{Message, REQUEST_STATE},
};

/// The backend's name, and its state as JSON text.
type Sealed = (String, String);

/// The state was not given to this caller by this backend.
pub struct Foreign;

fn sealing(context: &RequestContext) -> StateSealing {
    context.gateway().table.load().as_ref().map(|table| table.request_state).unwrap_or_default()
}

/// Seals the state in a backend's result, if it has one.
pub fn seal(context: &RequestContext, backend: &str, result: &Object<'_>, edits: &mut Edits<'_>) {
    let is_state = |(key, value): &&(_, &str)| *key == REQUEST_STATE && value.starts_with('"') && value.len() > 2;
    for (_, state) in result.members.iter().filter(is_state).filter(|_| sealing(context) != StateSealing::Off) {
        edits.replace(state, quote(&context.seal(Purpose::RequestState, &(backend, state))));
    }
}

/// The backend's own state, as JSON text, if the message has a sealed one. `backend` is where the message goes, if it
/// names an item.
pub fn open(
    context: &RequestContext,
    message: &Message<'_>,
    backend: Option<usize>,
) -> Result<Option<String>, Foreign> {
    let Some(given) = &message.request_state else { return Ok(None) };
    // A message that names neither an item nor a task goes to the first backend.
    let backend = backend.or(message.tasks.is_empty().then_some(0)).and_then(|index| context.route.backends.get(index));
    match context.open::<Sealed>(Purpose::RequestState, &*given.value) {
        Some((giver, state)) if backend.is_none_or(|backend| backend.config.name == giver) => Ok(Some(state)),
        None if sealing(context) != StateSealing::Required => Ok(None),
        _ => Err(Foreign),
    }
}
