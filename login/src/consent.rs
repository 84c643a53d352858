//! The authorization endpoint, and the consent form that it shows.
//!
//! The issuer sees one client for all MCP clients, and may log a person in without asking. Only this page stops a
//! stranger's link from getting a code (the confused deputy), so it is shown every time. Anyone can register any
//! redirect URI, so an error is shown here too, and is never sent there (RFC 9700, 4.11.2).

use http::StatusCode;
use serde::{Deserialize, Serialize};

use crate::{
    Request, Response, Route,
    authorization::Authorization,
    client::Client,
    context::Context,
    failure::Failure,
    flow::{self, Purpose},
    pages, scope,
    web::Parameters,
};

/// Holds a random id, to which the form is sealed.
const BROWSER_COOKIE: &str = "browser";
const FORM_SECONDS: u64 = 600;
const MAX_STATE_BYTES: usize = 1024;

/// What the form's CSRF token holds.
#[derive(Serialize, Deserialize)]
struct Form {
    authorization: Authorization,
    scopes: Vec<String>,
    expires: u64,
}

pub async fn show(context: &mut Context<'_>, request: &Request, route: &Route) -> Result<Response, Failure> {
    let (query, settings) = (Parameters::of_query(request)?, &route.issuer.settings);
    let client_id = query.require("client_id")?;
    context.event.client = Some(client_id.into());
    let challenge = check_request(&query, route)?;
    let scopes = scope::requested(route, query.get("scope").unwrap_or_default())?;
    let client = Client::find(client_id, route, context.documents, context.now).await?;
    let redirect = client.redirect(query.get("redirect_uri"))?;
    redirect.check_host(settings.redirect_hosts.as_deref())?;
    let discovered = route.issuer.discovered().await?;

    // Keeping the browser's id lets it have several forms open.
    let known = context.site.cookie(request.headers(), BROWSER_COOKIE).filter(|id| is_base64_of_32_bytes(id));
    let browser = known.map_or_else(mcpgate_store::random_id, |id| Ok(id.into()))?;
    let authorization = Authorization {
        client_id: client_id.into(),
        redirect_uri: redirect.uri.clone(),
        state: query.get("state").map(Into::into),
        challenge: challenge.into(),
    };
    let added: Vec<String> = scopes.iter().filter(|scope| !settings.scopes.contains(scope)).cloned().collect();
    let form = Form { authorization, scopes, expires: context.now + FORM_SECONDS };
    let page = pages::Consent {
        client_name: &client.name,
        publisher: client.publisher.as_deref(),
        redirect_uri: &redirect.uri,
        redirect_host: &redirect.host,
        is_local: redirect.is_local(),
        server: &route.public_url,
        issuer_host: discovered.client.authorization_host(),
        scopes: &added,
        action: &context.site.url(&format!("consent/{}", route.key)),
        csrf_token: &context.store.keys().seal(&binding(route, &browser), &form)?,
    };
    let mut response = pages::render(StatusCode::OK, &page);
    context.site.set_cookie(&mut response, BROWSER_COOKIE, &browser, FORM_SECONDS)?;
    Ok(response)
}

/// Checks all that does not depend on the client, and returns the PKCE challenge.
fn check_request<'a>(query: &'a Parameters, route: &Route) -> Result<&'a str, Failure> {
    if query.require("response_type")? != "code" || query.get("response_mode").is_some_and(|mode| mode != "query") {
        return Err(Failure::new("unsupported_response_type", "Only a code in the query is supported."));
    }
    if query.get("resource").is_some_and(|resource| !route.is_resource(resource)) {
        return Err(Failure::new("invalid_target", "The resource is not this server's URL."));
    }
    if query.get("state").is_some_and(|state| state.len() > MAX_STATE_BYTES) {
        return Err(Failure::invalid_request(format!("The state is over the limit of {MAX_STATE_BYTES} bytes.")));
    }
    let is_s256 = query.get("code_challenge_method") == Some("S256");
    let challenge = query.get("code_challenge").filter(|challenge| is_s256 && is_base64_of_32_bytes(challenge));
    challenge.ok_or_else(|| Failure::invalid_request("The application must send a PKCE code_challenge made with S256."))
}

pub async fn submit(context: &mut Context<'_>, request: &Request, route: &Route) -> Result<Response, Failure> {
    context.site.check_same_origin(request.headers())?;
    let fields = Parameters::of_form(request)?;
    let (browser, token) = (context.site.cookie(request.headers(), BROWSER_COOKIE), fields.get("csrf_token"));
    let form = browser.zip(token).and_then(|(id, token)| context.store.keys().open::<Form>(&binding(route, id), token));
    let Form { authorization, scopes, .. } = form.filter(|form| context.now < form.expires).ok_or_else(|| {
        Failure::invalid_request("The page has expired, or was opened in another browser, or cookies are blocked.")
            .status(StatusCode::FORBIDDEN)
            .reason("invalid_csrf_token")
    })?;
    context.event.client = Some(authorization.client_id.clone());
    authorization.check_allowed(route)?;
    if fields.require("decision")? != "allow" {
        context.event.refusal = Some(("access_denied", "The person cancelled.".into()));
        return authorization.respond(route, "error", "access_denied");
    }
    let purpose = Purpose::Client { route: route.key.clone(), public_url: route.public_url.clone(), authorization };
    flow::start(context, &route.issuer, &scopes, purpose).await
}

fn binding<'a>(route: &'a Route, browser: &'a str) -> Vec<&'a str> {
    route.binding("consent").into_iter().chain([browser]).collect()
}

fn is_base64_of_32_bytes(text: &str) -> bool {
    text.len() == 43 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}
