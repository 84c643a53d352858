//! Classes of HTTP headers, which both compiling and the gateway need. Names are in lower case, with dashes.

/// Whether the header is about one connection (RFC 9110, 7.6.1).
#[inline]
pub fn is_hop_by_hop(name: &str) -> bool {
    matches!(
        name,
        "connection"
            | "keep-alive"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "proxy-connection"
            | "te"
            | "trailer"
            | "transfer-encoding"
            | "upgrade"
    )
}

/// Whether the header is a proxy's word on a request's source, URL or method, which a backend might believe.
#[inline]
pub fn is_forwarding(name: &str) -> bool {
    name.starts_with("x-forwarded-")
        || matches!(
            name,
            "forwarded"
                | "x-http-method"
                | "x-http-method-override"
                | "x-method-override"
                | "x-original-url"
                | "x-real-ip"
                | "x-rewrite-url"
        )
}

/// Whether a login proxy in front of the gateway puts a token of the caller's into this header.
#[inline]
pub fn is_token_copy(name: &str) -> bool {
    // Azure App Service names the provider in the middle, and oauth2-proxy the kind of token.
    name.starts_with("x-ms-token-")
        || (name.starts_with("x-auth-request-") && name.ends_with("token"))
        || matches!(
            name,
            "cf-access-client-secret"
                | "cf-access-jwt-assertion"
                | "cf-access-token"
                | "oidc-access-token"
                | "oidc-id-token"
                | "oidc-refresh-token"
                | "teleport-jwt-assertion"
                | "x-amzn-ava-user-context"
                | "x-amzn-oidc-accesstoken"
                | "x-amzn-oidc-data"
                | "x-authentik-jwt"
                | "x-forwarded-access-token"
                | "x-goog-iap-jwt-assertion"
                | "x-original-authorization"
                | "x-pomerium-jwt-assertion"
                | "x-serverless-authorization"
                | "x-vouch-idp-accesstoken"
                | "x-vouch-idp-idtoken"
                | "x-vouch-token"
                | "x-zumo-auth"
        )
}
