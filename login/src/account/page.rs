//! The page on which a person connects and disconnects an account, and the backend's callback.
//!
//! Each step is tied to one person. The link is sealed to the caller's slot, and the form to the slot of whoever has
//! logged in. The trip to the provider waits in a cookie, so only the browser that left can come back.

use std::{net::IpAddr, sync::Arc, time::Duration};

use askama::Template;
use http::{Method, StatusCode};
use mcpgate_store::{Table, random_id};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use url::Url;

use super::{Provider, Slot, provider::unavailable};
use crate::{
    Event, PREFIX, Person, Request, Response, Route, Server,
    context::Context,
    failure::Failure,
    flow::{self, FLOW_SECONDS, Purpose},
    oauth::{self, OAuthError},
    pages, session,
    web::{self, Parameters},
};

/// The `state` of each person's latest trip to a provider, until it is used.
static STATES: Table = Table { name: "account-states", capacity: 2 << 20, durable: false };

const LINK_SECONDS: u64 = 3600;

/// The route's key and the backend's name, if the path is that of an account's page or callback.
pub fn account_target(path: &str) -> Option<(&str, &str)> {
    let (endpoint, rest) = path.strip_prefix(PREFIX)?.split_once('/')?;
    rest.rsplit_once('/').filter(|(route, _)| matches!(endpoint, "connect" | "callback") && route.contains('/'))
}

/// What the link holds. Policies let someone have it, so it is what permits connecting.
#[derive(Serialize, Deserialize)]
struct Link {
    slot: String,
    expires: u64,
}

/// What the form's CSRF token holds.
#[derive(Serialize, Deserialize)]
struct Form {
    slot: String,
    may_connect: bool,
    expires: u64,
}

/// What the callback needs.
#[derive(Serialize, Deserialize)]
struct Trip {
    subject: String,
    verifier: String,
    token_url: String,
    expires: u64,
}

#[derive(Template)]
#[template(path = "connect.html")]
struct Page<'a> {
    backend: &'a str,
    server: &'a str,
    person: &'a str,
    is_connected: bool,
    /// Where the person will be sent. Absent unless they can connect now.
    provider_host: Option<&'a str>,
    scopes: &'a [String],
    action: &'a str,
    csrf_token: &'a str,
}

/// The backend that a request is about.
struct Target<'a> {
    server: &'a Server,
    route: &'a Route,
    provider: &'a Arc<Provider>,
}

impl Server {
    /// The link with which the person of this slot connects, and no one else.
    pub fn connect_link(&self, route: &Route, slot: &Slot) -> Result<String, mcpgate_store::Error> {
        let (context, target) = (self.context(), Target { server: self, route, provider: &slot.provider });
        let link = Link { slot: slot.name.clone(), expires: context.now + LINK_SECONDS };
        let sealed = context.store.keys().seal(&target.binding("connect link", ""), &link)?;
        Ok(format!("{}?link={sealed}", context.site.url(&target.path("connect"))))
    }

    /// Answers a request whose [target](account_target) is this backend.
    pub async fn handle_account(
        &self,
        request: &Request,
        source: IpAddr,
        route: &Route,
        provider: &Arc<Provider>,
    ) -> (Response, Event) {
        let (mut context, target) = (self.context(), Target { server: self, route, provider });
        let is_callback = request.uri().path().strip_prefix(PREFIX).is_some_and(|path| path.starts_with("callback/"));
        let (step, method) = match is_callback {
            true => ("account_callback", Method::GET),
            false if request.method() == Method::POST => ("account_connect", Method::POST),
            false => ("account_page", Method::GET),
        };
        (context.event.step, context.event.route) = (step, Some(route.key.clone()));
        let answer = match self.check_limits(request, &method, step, source, context.now) {
            Err(failure) => Err(failure),
            Ok(()) if is_callback => target.callback(&mut context, request).await,
            Ok(()) if method == Method::POST => target.submit(&mut context, request).await,
            Ok(()) => target.show(&mut context, request).await,
        };
        let response = answer.unwrap_or_else(|failure| refuse(&mut context, &failure));
        (response, context.event)
    }
}

impl Target<'_> {
    fn path(&self, endpoint: &str) -> String {
        format!("{endpoint}/{}/{}", self.route.key, self.provider.backend)
    }

    fn callback_url(&self, context: &Context<'_>) -> Result<Url, Failure> {
        Url::parse(&context.site.url(&self.path("callback"))).map_err(|_| Failure::not_found())
    }

    /// The context for sealing something that is valid only for this backend of this route.
    fn binding<'a>(&'a self, purpose: &'a str, state: &'a str) -> [&'a str; 5] {
        [purpose, &self.route.key, &self.route.issuer.fingerprint, &self.provider.fingerprint, state]
    }

    fn slot(&self, subject: &str) -> Slot {
        Slot::new(self.server.store.clone(), self.route, self.provider.clone(), subject)
    }

    async fn person(&self, context: &mut Context<'_>, request: &Request) -> Result<Option<Person>, Failure> {
        let person = session::find(context, &self.route.issuer, request.headers()).await?;
        context.event.claims = person.as_ref().map(|person| person.claims.clone());
        Ok(person)
    }

    /// Without a link, or with one that has expired, the page only lets the person disconnect.
    async fn show(&self, context: &mut Context<'_>, request: &Request) -> Result<Response, Failure> {
        let (query, keys) = (Parameters::of_query(request)?, context.store.keys());
        let open = |sealed| {
            keys.open::<Link>(&self.binding("connect link", ""), sealed)
                .ok_or_else(|| Failure::invalid_request("This link is incomplete or too old.").reason("invalid_link"))
        };
        let link = query.get("link").map(open).transpose()?;
        let Some(person) = self.person(context, request).await? else {
            let path = self.path("connect") + &query.get("link").map(|it| format!("?link={it}")).unwrap_or_default();
            let issuer = &self.route.issuer;
            return flow::start(context, issuer, &issuer.settings.scopes, Purpose::Page { path }).await;
        };
        let slot = self.slot(&person.subject);
        if link.as_ref().is_some_and(|link| link.slot != slot.name) {
            return Err(wrong_person("This link was made for someone else. If it was sent to you, do not use it."));
        }
        let is_connected = slot.read().await?.is_some();
        let may_connect = !is_connected && link.is_some_and(|link| context.now < link.expires);
        let endpoints = if may_connect { Some(self.provider.endpoints().await?) } else { None };
        let form = Form { slot: slot.name, may_connect, expires: context.now + FLOW_SECONDS };
        let names = ["email", "preferred_username"].map(|claim| person.claims.get(claim).and_then(Value::as_str));
        let page = Page {
            backend: &self.provider.backend,
            server: &self.route.public_url,
            person: names.into_iter().flatten().next().unwrap_or(&person.subject),
            is_connected,
            provider_host: endpoints.as_ref().map(|endpoints| endpoints.client.authorization_host()),
            scopes: &self.provider.scopes,
            action: &context.site.url(&self.path("connect")),
            csrf_token: &keys.seal(&self.binding("connect form", ""), &form)?,
        };
        Ok(pages::render(StatusCode::OK, &page))
    }

    async fn submit(&self, context: &mut Context<'_>, request: &Request) -> Result<Response, Failure> {
        let fields = Parameters::of_form(request)?;
        let decision = fields.require("decision")?;
        if decision == "disconnect" {
            context.event.step = "account_disconnect";
        }
        context.site.check_same_origin(request.headers())?;
        let stale = || {
            let failure = Failure::invalid_request("This page has expired. Open its link again.");
            failure.status(StatusCode::FORBIDDEN).reason("invalid_csrf_token")
        };
        let person = self.person(context, request).await?.ok_or_else(stale)?;
        let (slot, keys) = (self.slot(&person.subject), context.store.keys());
        let form = fields.get("csrf_token").and_then(|it| keys.open::<Form>(&self.binding("connect form", ""), it));
        let form = form.filter(|form| form.slot == slot.name && context.now < form.expires).ok_or_else(stale)?;
        match decision {
            "connect" if form.may_connect => self.leave(context, &slot, person.subject).await,
            "disconnect" => {
                slot.disconnect().await?;
                web::redirect(&context.site.url(&self.path("connect")))
            }
            _ => Err(Failure::invalid_request("The page did not offer this choice.")),
        }
    }

    /// Sends the browser to the provider.
    async fn leave(&self, context: &Context<'_>, slot: &Slot, subject: String) -> Result<Response, Failure> {
        let (endpoints, state) = (self.provider.endpoints().await?, random_id()?);
        let (scopes, parameters) = (&self.provider.scopes, &self.provider.parameters);
        let (url, verifier) = endpoints.client.authorize(&self.callback_url(context)?, &state, scopes, parameters);
        context.store.update(&slot.key(&STATES), Duration::from_secs(FLOW_SECONDS), |_| state.clone()).await?;
        let token_url = endpoints.client.token_url().into();
        let trip = Trip { subject, verifier, token_url, expires: context.now + FLOW_SECONDS };
        let sealed = context.store.keys().seal(&self.binding("connect trip", &state), &trip)?;
        let mut response = web::redirect(url.as_str())?;
        context.site.set_cookie(&mut response, &flow::cookie_name(&state), &sealed, FLOW_SECONDS)?;
        Ok(response)
    }

    async fn callback(&self, context: &mut Context<'_>, request: &Request) -> Result<Response, Failure> {
        let query = Parameters::of_query(request)?;
        let state = query.require("state")?;
        let sealed = context.site.cookie(request.headers(), &flow::cookie_name(state));
        let trip = sealed.and_then(|it| context.store.keys().open::<Trip>(&self.binding("connect trip", state), it));
        let trip = trip.filter(|trip| context.now < trip.expires).ok_or_else(invalid_state)?;
        let finished = self.finish(context, request, &query, &trip).await;
        let mut response = finished.unwrap_or_else(|failure| refuse(context, &failure));
        context.site.set_cookie(&mut response, &flow::cookie_name(state), "", 0)?;
        Ok(response)
    }

    async fn finish(
        &self,
        context: &mut Context<'_>,
        request: &Request,
        query: &Parameters,
        trip: &Trip,
    ) -> Result<Response, Failure> {
        // The browser's login may have run out at the provider. The trip's cookie shows that it was this person's.
        match self.person(context, request).await? {
            Some(person) if person.subject != trip.subject => {
                return Err(wrong_person("Someone else has logged in with this browser meanwhile."));
            }
            Some(_) => {}
            None => context.event.claims = Some([("sub".into(), trip.subject.clone().into())].into_iter().collect()),
        }
        let slot = self.slot(&trip.subject);
        let pending = context.store.read::<String>(&slot.key(&STATES)).await?;
        let is_pending = pending.value.as_deref() == Some(query.require("state")?);
        if !is_pending || !context.store.replace(&pending, &String::new(), Duration::from_secs(1)).await? {
            return Err(invalid_state());
        }
        let endpoints = self.provider.endpoints().await?;
        let names_another = |name: &str| !endpoints.name.is_empty() && name != endpoints.name;
        if query.get("iss").map_or(endpoints.sends_iss, names_another) || endpoints.client.token_url() != trip.token_url
        {
            let failure = Failure::invalid_request("The answer came from another authorization server.");
            return Err(failure.reason("issuer_mismatch"));
        }
        if let Some(error) = query.get("error").map(oauth::error_code) {
            let code = if error == "access_denied" { "access_denied" } else { "provider_refused" };
            let failure = Failure::new(code, format!("The backend's authorization server answered {error}."));
            return Err(failure.status(StatusCode::FORBIDDEN));
        }
        let callback = self.callback_url(context)?;
        let tokens = endpoints.client.redeem(&callback, query.require("code")?, &trip.verifier).await;
        let tokens = tokens.map_err(|error| match error {
            OAuthError::Refused(_) => {
                let message = "The backend's authorization server did not accept its code.";
                Failure::new("provider_refused", message).cause(error.to_string())
            }
            _ => unavailable(error.to_string()),
        })?;
        slot.connect(tokens, &trip.token_url).await?;
        web::redirect(&context.site.url(&self.path("connect")))
    }
}

#[derive(Template)]
#[template(path = "connect_error.html")]
struct ErrorPage<'a> {
    failure: &'a Failure,
}

fn refuse(context: &mut Context<'_>, failure: &Failure) -> Response {
    context.refuse(failure);
    pages::render(failure.status, &ErrorPage { failure })
}

fn wrong_person(message: &str) -> Failure {
    Failure::invalid_request(message).status(StatusCode::FORBIDDEN).reason("wrong_person")
}

fn invalid_state() -> Failure {
    Failure::invalid_request("This attempt has expired or is finished, or it was started in another browser.")
        .reason("invalid_state")
}
