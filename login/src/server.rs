//! The endpoints, and the limits that apply to all of them.

use std::{
    net::IpAddr,
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use mcpgate_store::Store;
use serde_json::json;

use crate::{
    Directory, Event, HttpClient, Issuer, PREFIX, Person, Request, Response, Route, callback,
    client::{self, Documents},
    consent,
    context::Context,
    failure::Failure,
    flow::{self, Purpose},
    metadata, pages,
    rate::RateLimit,
    session, token,
    web::{self, Site},
};

/// The limit on a request's body, and on its query. A revoked access token with many groups must fit.
pub const MAX_BODY_BYTES: usize = 64 << 10;

/// The path of each is `PREFIX/name/NAMESPACE/NAME`. That names an McpJwtAuth for the callback, and else a route.
#[derive(Clone, Copy)]
enum Endpoint {
    Register,
    Authorize,
    Consent,
    Callback,
    Token,
    Revoke,
}

const ENDPOINTS: [(&str, Method, Endpoint); 6] = [
    ("register", Method::POST, Endpoint::Register),
    ("authorize", Method::GET, Endpoint::Authorize),
    ("consent", Method::POST, Endpoint::Consent),
    ("callback", Method::GET, Endpoint::Callback),
    ("token", Method::POST, Endpoint::Token),
    ("revoke", Method::POST, Endpoint::Revoke),
];

/// The authorization server of all routes. Any replica can serve any step, given the same store and session keys.
pub struct Server {
    pub(crate) store: Arc<Store>,
    site: Site,
    documents: Documents,
    rate: RateLimit,
    /// For requests that carry a grant's code or refresh token. Strangers at the same address cannot use it up.
    grant_rate: RateLimit,
    clock: Box<dyn Fn() -> u64 + Send + Sync>,
}

impl Server {
    /// `public_http` fetches the URLs that clients name. It must dial only [public](crate::is_public) addresses.
    pub fn new(public_url: &str, store: Arc<Store>, public_http: Arc<dyn HttpClient>) -> Self {
        let clock = || SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        let (site, documents) = (Site::new(public_url), Documents::new(public_http));
        let (rate, grant_rate) = (RateLimit::default(), RateLimit::default());
        Self { store, site, documents, rate, grant_rate, clock: Box::new(clock) }
    }

    /// Takes the Unix time from this function.
    #[must_use]
    pub fn with_clock(self, clock: impl Fn() -> u64 + Send + Sync + 'static) -> Self {
        Self { clock: Box::new(clock), ..self }
    }

    /// Answers a request for a route's [metadata](crate::METADATA_PATH).
    pub fn metadata(&self, route: &Route, method: &Method) -> Response {
        let mut response = match *method {
            Method::GET | Method::HEAD => web::json(StatusCode::OK, &metadata::document(&self.site, route)),
            Method::OPTIONS => web::response(StatusCode::NO_CONTENT, &[], ""),
            _ => web::response(StatusCode::METHOD_NOT_ALLOWED, &[("allow", "GET, HEAD, OPTIONS")], ""),
        };
        web::allow_any_origin(&mut response);
        response
    }

    /// Answers a request under [`PREFIX`]. Poll it to its end even if the client hangs up: a refresh that is dropped
    /// halfway loses the issuer's new refresh token.
    pub async fn handle(&self, request: &Request, source: IpAddr, directory: &dyn Directory) -> (Response, Event) {
        let mut context = self.context();
        let found = request.uri().path().strip_prefix(PREFIX).and_then(|path| {
            let (name, key) = path.split_once('/')?;
            Some((ENDPOINTS.into_iter().find(|(known, ..)| *known == name)?, key))
        });
        let Some(((name, method, endpoint), key)) = found else {
            context.refuse(&Failure::not_found());
            return (pages::error(&Failure::not_found(), &context.event), context.event);
        };
        context.event.step = name;
        let is_page = matches!(endpoint, Endpoint::Authorize | Endpoint::Consent | Endpoint::Callback);
        let takes_grant = matches!(endpoint, Endpoint::Token | Endpoint::Revoke);
        let limits = match takes_grant.then(|| token::stamped_grant(&self.store.keys(), request)).flatten() {
            Some(grant) if self.grant_rate.admits_key(grant.as_str(), context.now) => check_shape(request, &method),
            Some(_) => Err(rate_limited("Too many requests have come for this login.")),
            None => self.check_limits(request, &method, name, source, context.now),
        };
        let answer = match limits {
            _ if !is_page && request.method() == Method::OPTIONS => Ok(web::response(StatusCode::NO_CONTENT, &[], "")),
            Ok(()) => dispatch(&mut context, request, endpoint, key, directory).await,
            Err(failure) => Err(failure),
        };
        let mut response = answer.unwrap_or_else(|failure| {
            context.refuse(&failure);
            refusal(&failure, &context.event, is_page, &method)
        });
        if !is_page {
            web::allow_any_origin(&mut response);
        }
        (response, context.event)
    }

    /// Sends a browser to log in at an issuer, and then to `path`, which is under [`PREFIX`].
    pub async fn log_in(&self, issuer: &Issuer, path: &str) -> Response {
        let purpose = Purpose::Page { path: path.into() };
        let started = flow::start(&self.context(), issuer, &issuer.settings.scopes, purpose).await;
        started.unwrap_or_else(|failure| pages::error(&failure, &Event::default()))
    }

    /// Who has [logged in](Self::log_in) at this issuer in the browser that sent these headers.
    pub async fn person(&self, issuer: &Issuer, headers: &HeaderMap) -> Result<Option<Person>, mcpgate_store::Error> {
        session::find(&self.context(), issuer, headers).await
    }

    pub(crate) fn context(&self) -> Context<'_> {
        let event = Event { step: "unknown", ..Event::default() };
        Context { store: &self.store, site: &self.site, documents: &self.documents, now: (self.clock)(), event }
    }

    pub(crate) fn check_limits(
        &self,
        request: &Request,
        method: &Method,
        name: &str,
        source: IpAddr,
        now: u64,
    ) -> Result<(), Failure> {
        if !self.rate.admits(name, source, now) {
            return Err(rate_limited("Too many requests have come from your address."));
        }
        check_shape(request, method)
    }
}

fn rate_limited(message: &str) -> Failure {
    Failure::unavailable("rate_limited", message).status(StatusCode::TOO_MANY_REQUESTS)
}

fn check_shape(request: &Request, method: &Method) -> Result<(), Failure> {
    if request.method() != method {
        Err(Failure::invalid_request(format!("The method must be {method}.")).status(StatusCode::METHOD_NOT_ALLOWED))
    } else if request.body().len().max(request.uri().query().map_or(0, str::len)) > MAX_BODY_BYTES {
        let failure = Failure::invalid_request(format!("The request is over the limit of {MAX_BODY_BYTES} bytes."));
        Err(failure.status(StatusCode::PAYLOAD_TOO_LARGE))
    } else {
        Ok(())
    }
}

async fn dispatch(
    context: &mut Context<'_>,
    request: &Request,
    endpoint: Endpoint,
    key: &str,
    directory: &dyn Directory,
) -> Result<Response, Failure> {
    let route = directory.route(key).filter(|_| !matches!(endpoint, Endpoint::Callback));
    context.event.route = route.as_ref().map(|route| route.key.clone());
    let route = route.ok_or_else(Failure::not_found);
    match endpoint {
        Endpoint::Register => client::register(request, &route?, context.now),
        Endpoint::Authorize => consent::show(context, request, &route?).await,
        Endpoint::Consent => consent::submit(context, request, &route?).await,
        Endpoint::Token => token::issue(context, request, &route?).await,
        Endpoint::Revoke => token::revoke(context, request, &route?).await,
        Endpoint::Callback => {
            let issuer = directory.issuer(key).ok_or_else(Failure::not_found)?;
            callback::handle(context, request, &issuer, directory).await
        }
    }
}

fn refusal(failure: &Failure, event: &Event, is_page: bool, method: &Method) -> Response {
    let mut response = match is_page {
        true => pages::error(failure, event),
        false => web::json(failure.status, &json!({"error": failure.code, "error_description": failure.message})),
    };
    if failure.is_temporary() {
        response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("2"));
    } else if failure.status == StatusCode::METHOD_NOT_ALLOWED {
        response.headers_mut().extend(method.as_str().parse().ok().map(|method| (header::ALLOW, method)));
    }
    response
}
