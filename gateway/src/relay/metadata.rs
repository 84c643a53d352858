//! A route's protected resource metadata (RFC 9728), which tells a client where to log in.

use http::{HeaderValue, Method, Response, StatusCode, header};
use serde_json::json;

use crate::{
    base::refusal::Refusal,
    net::{
        body::Body,
        request,
        response::{self, empty_response, json_response},
    },
    routing::Route,
};

/// The document is public, so any page may read it.
pub async fn serve(route: &Route, method: &Method) -> Response<Body> {
    let mut response = match *method {
        Method::GET | Method::HEAD => {
            document(route).await.unwrap_or_else(|refusal| response::refusal_response(refusal, None))
        }
        Method::OPTIONS => empty_response(StatusCode::NO_CONTENT),
        _ => response::refusal_response(request::method_not_allowed("GET, HEAD, OPTIONS"), None),
    };
    for name in [header::ACCESS_CONTROL_ALLOW_ORIGIN, header::ACCESS_CONTROL_ALLOW_HEADERS] {
        response.headers_mut().insert(name, HeaderValue::from_static("*"));
    }
    response
}

async fn document(route: &Route) -> Result<Response<Body>, Refusal> {
    route.check_available()?;
    let names = route.issuers.iter().flatten().filter(|issuer| issuer.login.is_none()).map(|issuer| async {
        match issuer.keys.issuer() {
            Some(known) => Ok(known),
            None => issuer.discovered_name().await,
        }
    });
    let mut servers = Vec::from_iter(route.login.is_some().then(|| route.public_url.clone()));
    for name in futures_util::future::join_all(names).await.into_iter().flatten() {
        if !servers.contains(&name) {
            servers.push(name);
        }
    }
    if servers.is_empty() {
        return Err(Refusal::failed(StatusCode::SERVICE_UNAVAILABLE, "The route's issuer is out of reach"));
    }
    let mut document =
        json!({"resource": route.public_url, "authorization_servers": servers, "bearer_methods_supported": ["header"]});
    if let (Some(fields), false) = (document.as_object_mut(), route.config.scopes_supported.is_empty()) {
        fields.insert("scopes_supported".into(), route.config.scopes_supported.clone().into());
    }
    Ok(json_response(StatusCode::OK, document.to_string()))
}
