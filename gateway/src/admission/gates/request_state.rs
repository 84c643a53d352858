//! Stops a call whose `requestState` was given to another caller, or by another backend.

use crate::{
    admission::{Permit, refuse::denial},
    base::{Reason, refusal::Refusal},
    context::{RequestContext, request_state},
};

pub async fn check(context: &RequestContext, permit: &mut Permit<'_>) -> Result<(), Refusal> {
    let foreign =
        |_| denial(context, Reason::NotStateOwner, "Invalid requestState: repeat the request without it".into());
    let backend = permit.backends.first().copied();
    permit.request_state = request_state::open(context, permit.message, backend).map_err(foreign)?;
    Ok(())
}
