//! Authorization server metadata (RFC 8414). Every URL in it comes from the configuration, never from a request.

use serde_json::{Value, json};

use crate::{Route, scope, web::Site};

/// A route's document is at this path, followed by the route's own.
pub const METADATA_PATH: &str = "/.well-known/oauth-authorization-server";

pub fn document(site: &Site, route: &Route) -> Value {
    let endpoint = |name: &str| site.url(&format!("{name}/{}", route.key));
    let mut document = json!({
        "issuer": route.public_url,
        "authorization_endpoint": endpoint("authorize"),
        "token_endpoint": endpoint("token"),
        "registration_endpoint": endpoint("register"),
        "revocation_endpoint": endpoint("revoke"),
        "response_types_supported": ["code"],
        "response_modes_supported": ["query"],
        "grant_types_supported": ["authorization_code", "refresh_token"],
        "token_endpoint_auth_methods_supported": ["none"],
        "revocation_endpoint_auth_methods_supported": ["none"],
        "code_challenge_methods_supported": ["S256"],
        "authorization_response_iss_parameter_supported": true,
        "client_id_metadata_document_supported": true,
    });
    let scopes: Vec<_> = route.scopes_supported.iter().filter(|it| scope::is_for_clients(it)).cloned().collect();
    if let Some(fields) = document.as_object_mut().filter(|_| !scopes.is_empty()) {
        fields.insert("scopes_supported".into(), scopes.into());
    }
    document
}
