//! The parts of the config that not every release knows, and what a gateway gets in place of each.
//!
//! A gateway rejects a whole config that has one unknown field. So every new field, and every new meaning of an old
//! one, needs an entry in [`FEATURES`]. `tests/decisions/versions.rs` fails for a field that has none.

use std::{borrow::Cow, ops::BitOr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{
    config::{Config, Issuer, Policy, Route, StateSealing},
    language::cel::{self, Place},
};

const REQUEST_STATE: &str = "requestState";
const LOGIN: &str = "login";

/// Everything that was added to the config after release 4e69418. Gateways announce these names, so none may change.
pub const FEATURES: &[Feature] = &[
    Feature {
        name: "subjectClaims",
        fields: &["Issuer.subjectClaims"],
        fallback: Fallback::CloseIssuer(|issuer| !issuer.subject_claims.is_empty()),
    },
    Feature {
        name: "emptyPrefix",
        fields: &[],
        fallback: Fallback::CloseRoute(|route| {
            route.backends.len() > 1 && route.backends.iter().any(|backend| backend.prefix.is_empty())
        }),
    },
    Feature {
        name: "headers",
        fields: &["Backend.headers", "BackendHeaders.set", "BackendHeaders.forward"],
        fallback: Fallback::CloseRoute(|route| route.backends.iter().any(|backend| backend.headers != <_>::default())),
    },
    Feature {
        name: "forwardQuery",
        fields: &["Backend.forwardQuery"],
        fallback: Fallback::CloseRoute(|route| route.backends.iter().any(|backend| !backend.forward_query.is_empty())),
    },
    Feature {
        name: "listedOnly",
        fields: &["Expose.listedOnly"],
        fallback: Fallback::CloseRoute(|route| route.backends.iter().any(|it| it.expose.listed_only.is_some())),
    },
    Feature {
        name: "clientCertSecretRef",
        fields: &["Backend.clientCertificate", "ClientCertificate.chain", "ClientCertificate.key"],
        fallback: Fallback::CloseRoute(|route| route.backends.iter().any(|it| it.client_certificate.is_some())),
    },
    Feature {
        name: "clusterAddress",
        fields: &["Backend.clusterAddress"],
        fallback: Fallback::Omit(omit_cluster_addresses),
    },
    Feature {
        name: "request.query",
        fields: &["request.query"],
        fallback: Fallback::ClosePolicy(|policy| reads_request_field(policy, "query")),
    },
    Feature {
        name: REQUEST_STATE,
        fields: &["Config.requestState", "Update.requestState"],
        fallback: Fallback::Omit(|config| {
            if config.request_state != StateSealing::Off {
                config.to_mut().request_state = StateSealing::Off;
            }
        }),
    },
    Feature {
        name: LOGIN,
        fields: &[
            "Issuer.login",
            "Login.clientId",
            "Login.clientSecret",
            "Login.scopes",
            "Login.extraParameters",
            "Login.accessTokenSeconds",
            "Login.redirectHosts",
            "Login.discovery",
            "Login.reach",
        ],
        fallback: Fallback::Omit(|config| {
            if config.issuers.values().any(|issuer| issuer.login.is_some()) {
                let with_login = config.to_mut().issuers.values_mut().filter(|issuer| issuer.login.is_some());
                with_login.for_each(|issuer| Arc::make_mut(issuer).login = None);
            }
        }),
    },
    Feature { name: "store", fields: &[], fallback: Fallback::Store(|issuer| issuer.login.is_some()) },
    Feature {
        name: "oauth",
        fields: &[
            "Credentials.oauth",
            "OAuth.issuer",
            "OAuth.discovery",
            "OAuth.reach",
            "OAuth.authorizationUrl",
            "OAuth.tokenUrl",
            "OAuth.clientId",
            "OAuth.clientSecret",
            "OAuth.scopes",
            "OAuth.resource",
            "OAuth.extraParameters",
            "OAuth.tls",
        ],
        fallback: Fallback::CloseRoute(|route| route.backends.iter().any(|backend| backend.oauth().is_some())),
    },
];

const _: () = assert!(FEATURES.len() < u64::BITS as usize, "Features has one bit for each");

/// One addition to the config.
pub struct Feature {
    /// What gateways announce, and what statuses call it.
    pub name: &'static str,
    /// The fields that it adds, as `Type.field`, and the CEL fields, by their path.
    pub fields: &'static [&'static str],
    pub(super) fallback: Fallback,
}

/// What happens on a gateway that lacks a feature. The function of a `Close…` says whether an entry uses the feature.
pub(super) enum Fallback {
    /// The route answers 503.
    CloseRoute(fn(&Route) -> bool),
    /// The issuer is not sent, and its routes answer 503.
    CloseIssuer(fn(&Issuer) -> bool),
    /// The policy is not sent, and its routes answer 503. A dry run restricts nothing, so its routes stay open.
    ClosePolicy(fn(&Policy) -> bool),
    /// The function takes the feature out, and nothing closes. Only for a feature that no resource relies on to
    /// restrict access.
    Omit(fn(&mut Cow<'_, Config>)),
    /// A gateway announces this only if it has a store. One that has none gets the config as it is, and closes the
    /// routes that need a store itself. The function says whether an issuer needs one.
    Store(fn(&Issuer) -> bool),
}

fn omit_cluster_addresses(config: &mut Cow<'_, Config>) {
    let has_one = |route: &Route| route.backends.iter().any(|backend| backend.cluster_address.is_some());
    if config.routes.values().any(|route| has_one(route)) {
        for route in config.to_mut().routes.values_mut().filter(|route| has_one(route)) {
            Arc::make_mut(route).backends.iter_mut().for_each(|backend| backend.cluster_address = None);
        }
    }
}

fn reads_request_field(policy: &Policy, field: &str) -> bool {
    let conditions = policy.rules.iter().filter_map(|rule| rule.when.as_ref()).map(|source| (source, Place::Rule));
    let http_rules = policy.http.iter().flatten().map(|source| (source, Place::Http));
    conditions.chain(http_rules).any(|(source, place)| cel::names_request_field(source, place, field))
}

/// A set of [`FEATURES`]. On the stream it is a list of names, and names from a later release are ignored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Features(u64);

impl Features {
    /// What this build knows.
    pub const ALL: Self = Self((1 << FEATURES.len()) - 1);

    pub(super) fn matching(test: impl Fn(&Feature) -> bool) -> Self {
        Self(FEATURES.iter().enumerate().filter(|(_, feature)| test(feature)).map(|(bit, _)| 1 << bit).sum())
    }

    /// The one feature that depends on a gateway's flags, and not on its release.
    pub fn store() -> Self {
        Self::matching(|feature| matches!(feature.fallback, Fallback::Store(_)))
    }

    /// Whether a gateway with these features could have a store, but has none, and `needed` includes it.
    pub fn lacks_store_for(self, needed: Self) -> bool {
        let is_missing = needed.without(self).0 & Self::store().0 != 0;
        is_missing && self.iter().any(|feature| feature.name == LOGIN)
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The features of this set that `known` lacks.
    #[must_use]
    pub fn without(self, known: Self) -> Self {
        Self(self.0 & !known.0)
    }

    pub fn iter(self) -> impl Iterator<Item = &'static Feature> {
        FEATURES.iter().enumerate().filter(move |(bit, _)| self.0 >> bit & 1 == 1).map(|(_, feature)| feature)
    }

    pub fn names(self) -> Vec<&'static str> {
        self.iter().map(|feature| feature.name).collect()
    }

    /// Whether a gateway with these features can seal and open a server's `requestState`.
    pub fn seals_request_state(self) -> bool {
        self.iter().any(|feature| feature.name == REQUEST_STATE)
    }
}

impl BitOr for Features {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl Serialize for Features {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.names().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Features {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let names = Vec::<String>::deserialize(deserializer)?;
        Ok(Self::matching(|feature| names.iter().any(|name| name == feature.name)))
    }
}
