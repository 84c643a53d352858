//! Follows an object's references to Secrets, Services and URLs, within what its namespace may reach.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
};

use foldhash::{HashMap, HashSet};
use mcpgate_crds::{McpJwtAuthSpec, SecretRef};
use url::Url;

use super::{
    Environment, Install, Object,
    kubernetes::{self, EndpointSlice, Service},
    object::Body,
    urls,
};
use crate::{
    config::{ClientCertificate, Endpoint, Reach, Secret, Tls},
    diagnostic::{Field, ObjectId, Report, did_you_mean},
};

/// Each use of a Secret's value is a copy in the config, which all namespaces share.
const MAX_CREDENTIAL_KIB: usize = 16;
const MAX_DOCUMENT_KIB: usize = 256;
const MAX_OBJECT_MIB: usize = 1;
const MAX_TENANT_MIB: usize = 16;

type Check = fn(&str) -> Result<(), &'static str>;

/// Namespace and name.
type Key<'a> = (&'a str, &'a str);

/// The objects that others refer to.
pub(super) struct Store<'a> {
    pub environment: &'a Environment,
    /// Nothing for one that is broken.
    pub issuers: BTreeMap<Key<'a>, Option<&'a McpJwtAuthSpec>>,
    pub namespaces: HashSet<&'a str>,
    secrets: HashMap<Key<'a>, &'a kubernetes::Secret>,
    services: BTreeMap<Key<'a>, &'a Service>,
    slices: HashMap<Key<'a>, Vec<&'a EndpointSlice>>,
    /// Why a Secret or a Service may not be used, by its kind and key.
    unreadable: HashMap<(&'a str, Key<'a>), &'a str>,
    /// The namespaces whose pods and Services have an address.
    owners: HashMap<IpAddr, Vec<&'a str>>,
    /// The Services that claim each external address, and their namespaces. Any tenant can claim any address.
    claimants: HashMap<IpAddr, Vec<(&'a str, &'a Service)>>,
    /// The bytes that each namespace has taken from Secrets.
    copied: RefCell<HashMap<String, usize>>,
}

impl<'a> Store<'a> {
    pub fn new(objects: &[&'a Object], environment: &'a Environment) -> Self {
        let mut store = Self {
            environment,
            issuers: BTreeMap::new(),
            namespaces: HashSet::default(),
            secrets: HashMap::default(),
            services: BTreeMap::new(),
            slices: HashMap::default(),
            unreadable: HashMap::default(),
            owners: HashMap::default(),
            claimants: HashMap::default(),
            copied: RefCell::default(),
        };
        for object in objects {
            let key @ (namespace, _) = (object.id().namespace.as_str(), object.id().name.as_str());
            let mut own =
                |ips: &[IpAddr]| ips.iter().for_each(|ip| store.owners.entry(*ip).or_default().push(namespace));
            match object.body() {
                Body::Issuer(spec) => store.issuers.extend([(key, spec.as_deref())]),
                Body::Secret(secret) => store.secrets.extend([(key, secret)]),
                Body::Service(service) => {
                    own(&service.cluster_ips);
                    for ip in &service.outer_ips {
                        store.claimants.entry(*ip).or_default().push((namespace, service));
                    }
                    store.services.insert(key, service);
                }
                Body::EndpointSlice(slice) => store.slices.entry((namespace, &slice.service)).or_default().push(slice),
                Body::Pod(addresses) => own(addresses),
                Body::Unreadable { kind, reason } => store.unreadable.extend([((*kind, key), *reason)]),
                Body::Route(_) | Body::Policy(_) | Body::Misspelt => {}
            }
            store.namespaces.insert(namespace);
        }
        store.services.retain(|key, _| !store.unreadable.contains_key(&("Service", *key)));
        store
    }
}

/// Resolves for one object. A method that returns nothing has reported why.
pub(super) struct Resolver<'a> {
    pub store: &'a Store<'a>,
    pub id: &'a ObjectId,
    pub report: Report<'a>,
    /// The bytes that the object has taken from Secrets.
    copied: usize,
}

impl<'a> Resolver<'a> {
    pub fn new(store: &'a Store<'a>, id: &'a ObjectId) -> Self {
        Self { store, id, report: Report::new(id), copied: 0 }
    }

    /// The install, if the object is a tenant's.
    pub fn tenant_install(&self) -> Option<&'a Install> {
        self.store.environment.install_of_tenant(&self.id.namespace)
    }

    /// A Secret's value without the whitespace around it. `check` says what is wrong with it, if anything.
    pub fn secret(&mut self, at: &Field, reference: &SecretRef, check: Check) -> Option<Secret> {
        self.value(at, reference, MAX_DOCUMENT_KIB, check)
    }

    fn value(&mut self, at: &Field, reference: &SecretRef, max_kib: usize, check: Check) -> Option<Secret> {
        let SecretRef { name, key } = reference;
        let complaint = match self.store.secrets.get(&(&self.id.namespace, name)) {
            None if matches!(self.store.environment, Environment::FilesWithoutSecrets) => return Some(Secret::new("")),
            None => self.why_missing("Secret", name, ""),
            Some(secret) => match secret.0.get(key).map(|value| value.as_ref().map(|text| text.expose().trim())) {
                None => format!("Secret {name} has no key `{key}`"),
                Some(Err(problem)) => format!("key `{key}` of Secret {name} {problem}"),
                Some(Ok("")) => format!("key `{key}` of Secret {name} is empty"),
                Some(Ok(text)) if text.len() > max_kib << 10 => {
                    format!("key `{key}` of Secret {name} is over the limit of {max_kib} KiB")
                }
                Some(Ok(text)) => match self.charge(text.len()).and_then(|()| Ok(check(text)?)) {
                    Ok(()) => return Some(Secret::new(text)),
                    Err(problem) => format!("key `{key}` of Secret {name} {problem}"),
                },
            },
        };
        self.report.unresolved(at, complaint);
        None
    }

    fn why_missing(&self, kind: &str, name: &str, hint: &str) -> String {
        let namespace = self.id.namespace.as_str();
        match self.store.unreadable.get(&(kind, (namespace, name))) {
            Some(reason) => format!("{kind} {namespace}/{name} {reason}"),
            None => format!("there is no {kind} {namespace}/{name}{hint}"),
        }
    }

    fn charge(&mut self, bytes: usize) -> Result<(), String> {
        let over = |whose, mib| Err(format!("would bring {whose} over the limit of {mib} MiB of values from Secrets"));
        let mut by_namespace = self.store.copied.borrow_mut();
        let in_namespace = by_namespace.entry(self.id.namespace.clone()).or_default();
        if self.copied + bytes > MAX_OBJECT_MIB << 20 {
            return over("this resource", MAX_OBJECT_MIB);
        }
        if self.tenant_install().is_some() && *in_namespace + bytes > MAX_TENANT_MIB << 20 {
            return over("this namespace", MAX_TENANT_MIB);
        }
        self.copied += bytes;
        *in_namespace += bytes;
        Ok(())
    }

    /// A Secret's value that will go into a header.
    pub fn credential(&mut self, at: &Field, reference: &SecretRef) -> Option<Secret> {
        self.value(at, reference, MAX_CREDENTIAL_KIB, |text| match text.contains(char::is_control) {
            true => Err("holds a line break or another control character"),
            false => Ok(()),
        })
    }

    /// `at` is the object that has the `tls` field.
    pub fn tls(&mut self, at: &Field, ca: Option<&SecretRef>) -> Option<Tls> {
        let Some(reference) = ca else { return Some(Tls::default()) };
        let pem = self.secret(&at.key("tls").key("caSecretRef"), reference, check_certificates)?;
        Some(Tls { ca: Some(pem.expose().to_owned()), insecure_skip_verify: false })
    }

    /// The certificate chain and the key in a `kubernetes.io/tls` Secret.
    pub fn client_certificate(&mut self, at: &Field, name: &str) -> Option<ClientCertificate> {
        let reference = |key: &str| SecretRef { name: name.into(), key: key.into() };
        let chain = self.secret(at, &reference("tls.crt"), check_certificates)?;
        let key = self.value(at, &reference("tls.key"), MAX_CREDENTIAL_KIB, check_private_key)?;
        Some(ClientCertificate { chain: chain.expose().to_owned(), key })
    }

    /// The cluster address of the Service that a backend's URL names. A headless Service has none, and nor has one
    /// that is known to lead out of a tenant's namespace.
    pub fn cluster_address(&self, url: &str) -> Option<SocketAddr> {
        let url = urls::parse(url).ok()?;
        let (name, port) = (urls::service_of(&url, &self.id.namespace)?, url.port_or_known_default()?);
        let service = self.own_services_named(name)?;
        let has_port = service.ports.iter().any(|known| known.port == Some(port) && known.is_tcp());
        let stays_inside =
            self.tenant_install().is_none_or(|install| self.vet(name, service, Some(port), install).is_ok());
        service.cluster_ips.first().filter(|_| has_port && stays_inside).map(|ip| SocketAddr::new(*ip, port))
    }

    /// The URL to dial. A tenant's short Service name is completed, since the gateway runs in another namespace.
    pub fn url(&mut self, at: &Field, text: &str) -> Option<String> {
        let mut url = self.report.check(at, urls::parse(text))?;
        let Some(install) = self.tenant_install().filter(|install| !urls::is_listed(&url, &install.allowed_hosts))
        else {
            return Some(url.into());
        };
        let namespace = &self.id.namespace;
        let Some(name) = urls::service_of(&url, namespace) else {
            self.report.invalid(at, urls::not_allowed(&url));
            return None;
        };
        let service = self.service(at, name)?;
        if let Err(complaint) = self.vet(name, service, url.port_or_known_default(), install) {
            self.report.unresolved(at, complaint);
            return None;
        }
        if url.domain().is_some_and(|host| host.trim_end_matches('.').split('.').count() < 3) {
            let host = format!("{name}.{namespace}.svc");
            self.report.check(at, url.set_host(Some(&host)).map_err(|error| error.to_string()))?;
        }
        Some(url.into())
    }

    /// A backend's URL to dial, and its endpoints. A tenant can change what the name of its Service resolves to faster
    /// than a config can follow, so that name is never left for the gateway to look up.
    pub fn backend_url(&mut self, at: &Field, text: &str) -> Option<(String, Option<Vec<Endpoint>>)> {
        let text = self.url(at, text)?;
        let given = self.report.check(at, urls::parse(&text))?;
        let is_held = self.tenant_install().is_some_and(|install| !urls::is_listed(&given, &install.allowed_hosts));
        let Some(name) = urls::service_of(&given, &self.id.namespace).filter(|_| is_held) else {
            return Some((text, None));
        };
        let (service, port) = (self.service(at, name)?, given.port_or_known_default()?);
        if let Some(external) = &service.external_name {
            let mut url = given.clone();
            url.set_host(Some(external)).map_err(|error| self.report.unresolved(at, error.to_string())).ok()?;
            return Some((url.into(), None));
        }
        let endpoints = match service.is_headless {
            true => self.pods(at, name, |_| Some(port)),
            false => self.endpoints(at, at, name, service, port),
        };
        Some((text, Some(endpoints)))
    }

    /// Where a discovery document of this object may point.
    pub fn reach(&self, allow_insecure_http: bool) -> Reach {
        let namespace = self.id.namespace.as_str();
        let hosts = self.tenant_install().map(|install| {
            let safe = self.own_services().filter(|(name, service)| self.vet(name, service, None, install).is_ok());
            let names =
                safe.flat_map(|(name, _)| ["", ".cluster.local"].map(|end| format!("{name}.{namespace}.svc{end}")));
            install.allowed_hosts.iter().cloned().chain(names).collect()
        });
        Reach { hosts, allow_insecure_http }
    }

    fn own_services(&self) -> impl Iterator<Item = (&'a str, &'a Service)> + use<'a> {
        let namespace = self.id.namespace.as_str();
        let own = self.store.services.range((namespace, "")..).take_while(move |((owner, _), _)| *owner == namespace);
        own.map(|((_, name), service)| (*name, *service))
    }

    pub fn service(&mut self, at: &Field, name: &str) -> Option<&'a Service> {
        let service = self.own_services_named(name);
        if service.is_none() {
            let hint = did_you_mean(name, self.own_services().map(|(name, _)| name));
            self.report.unresolved(at, self.why_missing("Service", name, &hint));
        }
        service
    }

    fn own_services_named(&self, name: &str) -> Option<&'a Service> {
        self.store.services.get(&(self.id.namespace.as_str(), name)).copied()
    }

    /// Whether dialling a tenant's Service by name stays within what the tenant may reach.
    fn vet(&self, name: &str, service: &Service, port: Option<u16>, install: &Install) -> Result<(), String> {
        if let Some(external) = &service.external_name {
            let port = port.map(|port| format!(":{port}")).unwrap_or_default();
            let url = Url::parse(&format!("http://{external}{port}")).map_err(|error| error.to_string())?;
            return match urls::is_listed(&url, &install.allowed_hosts) {
                true => Ok(()),
                false => Err(format!("Service {name} is an ExternalName, and {}", urls::not_allowed(&url))),
            };
        }
        let leads_out = |slice: &EndpointSlice| {
            let ports = if service.is_headless { vec![port] } else { slice.ports.iter().map(|p| p.port).collect() };
            slice.endpoints.iter().any(|endpoint| self.is_foreign(endpoint, &ports))
        };
        if self.slices(name).any(leads_out) { Err(foreign(name)) } else { Ok(()) }
    }

    fn slices<'s>(&'s self, service: &'s str) -> impl Iterator<Item = &'s EndpointSlice> {
        self.store.slices.get(&(self.id.namespace.as_str(), service)).into_iter().flatten().copied()
    }

    /// Whether an endpoint, which a tenant can write by hand, leads out of the tenant's namespace on one of these
    /// ports. `None` stands for every port.
    fn is_foreign(&self, endpoint: &kubernetes::Endpoint, ports: &[Option<u16>]) -> bool {
        let namespace = self.id.namespace.as_str();
        let takes = |taken: &kubernetes::Port| taken.is_tcp() && (ports.contains(&None) || ports.contains(&taken.port));
        let leads_out = |address: &IpAddr| {
            let link_local = match address {
                IpAddr::V4(address) => address.is_link_local(),
                IpAddr::V6(address) => address.is_unicast_link_local(),
            };
            // If the cluster gave the address to this namespace, another Service's claim to it is ignored.
            let anothers = match self.store.owners.get(address) {
                Some(owners) => owners.iter().any(|owner| *owner != namespace),
                None => (self.store.claimants.get(address).into_iter().flatten())
                    .any(|(claimant, service)| *claimant != namespace && service.ports.iter().any(takes)),
            };
            link_local || address.is_loopback() || address.is_unspecified() || anothers
        };
        endpoint.addresses.is_empty()
            || endpoint.addresses.iter().any(leads_out)
            || endpoint.namespace.as_ref().is_some_and(|claimed| claimed != namespace)
    }

    /// The pods behind one port of a Service, without any that a tenant may not reach.
    pub fn endpoints(
        &mut self,
        at: &Field,
        port_at: &Field,
        name: &str,
        service: &Service,
        port: u16,
    ) -> Vec<Endpoint> {
        let Some(port) = service.ports.iter().find(|known| known.port == Some(port) && known.is_tcp()) else {
            self.report.unresolved(port_at, format!("Service {name} has no TCP port {port}"));
            return Vec::new();
        };
        self.pods(at, name, |slice| slice.ports.iter().find(|p| p.name() == port.name())?.port)
    }

    fn pods(&mut self, at: &Field, name: &str, port_in: impl Fn(&EndpointSlice) -> Option<u16>) -> Vec<Endpoint> {
        let (mut found, mut refused) = (BTreeMap::<SocketAddr, bool>::new(), false);
        for slice in self.slices(name) {
            let Some(number) = port_in(slice) else { continue };
            for endpoint in slice.endpoints.iter().filter(|endpoint| endpoint.serving) {
                if self.tenant_install().is_some() && self.is_foreign(endpoint, &[Some(number)]) {
                    refused = true;
                } else if let Some(&address) = endpoint.addresses.first() {
                    *found.entry(SocketAddr::new(address, number)).or_default() |= endpoint.ready;
                }
            }
        }
        if refused {
            self.report.unresolved(at, foreign(name));
        }
        found.into_iter().map(|(address, ready)| Endpoint { address, ready }).collect()
    }
}

fn foreign(service: &str) -> String {
    format!(
        "Service {service} has an endpoint that is another namespace's pod or Service, or is not a routable IP address"
    )
}

fn has_pem_block(text: &str, label: &str) -> bool {
    ["BEGIN", "END"].iter().all(|line| text.contains(&format!("-----{line} {label}-----")))
}

fn check_certificates(text: &str) -> Result<(), &'static str> {
    match (has_pem_block(text, "CERTIFICATE"), text.contains("PRIVATE KEY-----")) {
        (false, _) => Err("holds no whole PEM certificate"),
        (true, true) => Err("holds a private key; give only the certificates"),
        (true, false) => Ok(()),
    }
}

fn check_private_key(text: &str) -> Result<(), &'static str> {
    if text.contains("ENCRYPTED PRIVATE KEY") || text.contains("4,ENCRYPTED") {
        return Err("holds an encrypted private key; give it without a passphrase");
    }
    let is_whole = ["PRIVATE KEY", "RSA PRIVATE KEY", "EC PRIVATE KEY"].iter().any(|label| has_pem_block(text, label));
    if is_whole { Ok(()) } else { Err("holds no whole PEM private key") }
}
