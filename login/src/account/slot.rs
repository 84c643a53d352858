//! One person's tokens for one backend, in the store.

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use mcpgate_store::{Key, Store, Table, digest, random_id};
use serde::{Deserialize, Serialize};

use super::Provider;
use crate::{
    Route,
    oauth::{OAuthError, Tokens},
};

static ACCOUNTS: Table = Table { name: "accounts", capacity: 24 << 20, durable: true };
static LOCKS: Table = Table { name: "account-locks", capacity: 1 << 20, durable: false };

const DAY_SECONDS: u64 = 24 * 3600;
/// An account that is not used for this long is forgotten.
const LIFETIME: Duration = Duration::from_secs(90 * DAY_SECONDS);
/// A token is refreshed this long before it expires, or after nine tenths of a shorter life.
const MARGIN_SECONDS: u64 = 30;
/// Longer than discovery and a refresh can take together.
const LOCK_LIFETIME: Duration = Duration::from_secs(30);
const LOCK_PATIENCE: Duration = Duration::from_secs(8);
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// A connected account. It holds tokens, so it has no `Debug`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Account {
    /// Random, and new each time that the person connects.
    pub id: String,
    pub access_token: String,
    refresh_token: Option<String>,
    /// The Unix time from which the access token is not used. Absent if it does not expire.
    refresh_at: Option<u64>,
    /// How often it has been refreshed.
    generation: u64,
    saved_at: u64,
    /// The provider's fingerprint.
    provider: String,
    /// The only URL that the refresh token may go to. Discovery can name another one later.
    token_url: String,
}

impl Account {
    /// Whether to [renew](Slot::renew) it before use: its token is expiring, or its record needs a later expiry.
    pub fn is_due(&self) -> bool {
        self.has_expired() || now() >= self.saved_at.saturating_add(DAY_SECONDS)
    }

    pub fn has_expired(&self) -> bool {
        self.refresh_at.is_some_and(|at| now() >= at)
    }

    fn with(self, tokens: Tokens) -> Self {
        // Some servers say 0 for a token that never expires. If it has expired, the backend will say so.
        let usable = tokens.expires_in.filter(|seconds| *seconds > 0).map(|it| it - MARGIN_SECONDS.min(it / 10));
        Self {
            access_token: tokens.access_token,
            refresh_token: tokens.refresh_token.or(self.refresh_token),
            refresh_at: usable.map(|seconds| now().saturating_add(seconds)),
            generation: self.generation.wrapping_add(1),
            saved_at: now(),
            ..self
        }
    }
}

/// The messages hold no token, so they may be logged.
#[derive(Debug, thiserror::Error)]
pub enum AccountError {
    #[error(transparent)]
    Store(#[from] mcpgate_store::Error),
    #[error("{0}")]
    Provider(String),
}

/// What became of a renewal.
pub enum Renewed {
    /// No refresh was needed, as when another request came first. This is what the slot holds now.
    Unchanged(Option<Account>),
    Refreshed(Account),
    /// The account cannot be refreshed, for this reason, and is now disconnected.
    Ended(String),
}

/// The place of one person's account at one backend of one route, whether or not they have connected.
#[derive(Clone)]
pub struct Slot {
    store: Arc<Store>,
    pub(super) provider: Arc<Provider>,
    tenant: String,
    /// A digest of the route, the backend's name and the person.
    pub(super) name: String,
}

impl Slot {
    /// `subject` must be one that the route's login issuer has vouched for.
    pub fn new(store: Arc<Store>, route: &Route, provider: Arc<Provider>, subject: &str) -> Self {
        let name = digest(&[&route.key, &provider.backend, &route.issuer.fingerprint, subject]);
        // The route's namespace, and not the issuer's: tenants that share an issuer must not share a capacity.
        Self { store, provider, tenant: route.key.split('/').next().unwrap_or_default().into(), name }
    }

    pub(super) fn key(&self, table: &'static Table) -> Key {
        table.key(&self.tenant, &[&self.name])
    }

    pub async fn read(&self) -> Result<Option<Account>, mcpgate_store::Error> {
        Ok(self.if_bound(self.store.read(&self.key(&ACCOUNTS)).await?.value))
    }

    /// A record holds `null` once the gateway has ended its account.
    fn if_bound(&self, record: Option<Option<Account>>) -> Option<Account> {
        record.flatten().filter(|account| account.provider == self.provider.fingerprint)
    }

    pub(super) async fn connect(&self, tokens: Tokens, token_url: &str) -> Result<(), mcpgate_store::Error> {
        let empty = Account {
            id: random_id()?.chars().take(16).collect(),
            access_token: String::new(),
            refresh_token: None,
            refresh_at: None,
            generation: 0,
            saved_at: 0,
            provider: self.provider.fingerprint.clone(),
            token_url: token_url.into(),
        };
        let account = empty.with(tokens);
        self.store.update(&self.key(&ACCOUNTS), LIFETIME, |_| Some(account.clone())).await
    }

    pub(super) async fn disconnect(&self) -> Result<(), mcpgate_store::Error> {
        self.store.remove(&self.key(&ACCOUNTS)).await.map(drop)
    }

    /// Ends an account that is of no use, unless it has been refreshed or replaced since it was read.
    pub async fn end(&self, seen: &Account) -> Result<(), mcpgate_store::Error> {
        let mut entry = self.store.read(&self.key(&ACCOUNTS)).await?;
        if self.if_bound(entry.value.take()).is_some_and(|account| is_same(&account, seen)) {
            self.store.replace(&entry, &None, LOCK_LIFETIME).await?;
        }
        Ok(())
    }

    /// Renews an account that [is due](Account::is_due), or whose token the backend has rejected. One request does so
    /// at a time, on all replicas. Poll it to its end: a refresh that is dropped halfway loses the new refresh token.
    pub async fn renew(&self, seen: &Account, was_rejected: bool) -> Result<Renewed, AccountError> {
        let lock = self.store.lock(&self.key(&LOCKS), LOCK_LIFETIME, LOCK_PATIENCE).await?;
        let renewed = self.renew_locked(seen, was_rejected).await;
        lock.release().await;
        renewed
    }

    async fn renew_locked(&self, seen: &Account, was_rejected: bool) -> Result<Renewed, AccountError> {
        let locked = Instant::now();
        let mut entry = self.store.read(&self.key(&ACCOUNTS)).await?;
        let renewed = match self.if_bound(entry.value.take()) {
            Some(account) if is_same(&account, seen) && (was_rejected || account.has_expired()) => {
                self.refresh(account).await?
            }
            Some(account) if is_same(&account, seen) => {
                Renewed::Unchanged(Some(Account { saved_at: now(), ..account }))
            }
            current => return Ok(Renewed::Unchanged(current)),
        };
        let (record, lifetime) = match &renewed {
            Renewed::Refreshed(account) | Renewed::Unchanged(Some(account)) => (Some(account.clone()), LIFETIME),
            Renewed::Ended(_) | Renewed::Unchanged(None) => (None, LOCK_LIFETIME),
        };
        let is_stored = loop {
            match self.store.replace(&entry, &record, lifetime).await {
                // The old refresh token may be spent, so the new one is worth saving for as long as the lock lasts.
                Err(_)
                    if matches!(renewed, Renewed::Refreshed(_)) && locked.elapsed() + RETRY_PAUSE < LOCK_LIFETIME =>
                {
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                stored => break stored?,
            }
        };
        match is_stored {
            true => Ok(renewed),
            // The person has disconnected meanwhile, or connected again, or an earlier write did happen.
            false => Ok(Renewed::Unchanged(self.read().await?)),
        }
    }

    async fn refresh(&self, account: Account) -> Result<Renewed, AccountError> {
        let Some(token) = &account.refresh_token else { return Ok(Renewed::Ended("it has no refresh token".into())) };
        let endpoints = self.provider.endpoints().await;
        let endpoints = endpoints.map_err(|failure| AccountError::Provider(failure.cause.unwrap_or_default()))?;
        if endpoints.client.token_url() != account.token_url {
            return Ok(Renewed::Ended("the token URL has changed".into()));
        }
        match endpoints.client.refresh(token).await {
            Ok(tokens) => Ok(Renewed::Refreshed(account.with(tokens))),
            Err(error @ OAuthError::Refused(_)) => Ok(Renewed::Ended(error.to_string())),
            Err(error) => Err(AccountError::Provider(error.to_string())),
        }
    }
}

fn is_same(one: &Account, other: &Account) -> bool {
    one.id == other.id && one.generation == other.generation
}

fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}
