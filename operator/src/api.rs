//! Helpers for requests to the Kubernetes API.

use kube::api::PatchParams;

/// The operator's name in managed fields and Events.
pub const MANAGER: &str = "mcpgate-operator";

/// The HTTP status, if the API server answered at all.
pub fn status_code(error: &kube::Error) -> Option<u16> {
    if let kube::Error::Api(status) = error { Some(status.code) } else { None }
}

/// Whether a write failed only because another came first.
pub fn is_conflict(error: &kube::Error) -> bool {
    status_code(error) == Some(409)
}

pub fn patch_params() -> PatchParams {
    PatchParams { field_manager: Some(MANAGER.into()), ..PatchParams::default() }
}
