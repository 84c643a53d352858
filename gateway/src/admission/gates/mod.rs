//! Gates: checks that can still stop a call which the policies have allowed. A gate never allows anything.
//!
//! A gate is a file here with one function, `check`, and one line in [`pass`]. It stops the call by returning a refusal,
//! which the pipeline audits and sends. It holds the call by awaiting, which delays no other request and ends when the
//! client goes away. What it remembers between calls is a [`GatewayCache`](crate::context::GatewayCache) of its own.

mod request_state;

use super::Allowed;
use crate::{base::refusal::Refusal, context::RequestContext};

/// Takes an allowed call through each gate in turn.
pub async fn pass(context: &RequestContext, allowed: &mut Allowed<'_>) -> Result<(), Refusal> {
    let Some(permit) = &mut allowed.permit else { return Ok(()) };
    request_state::check(context, permit).await?;
    Ok(())
}
