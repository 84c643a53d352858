//! A gateway whose operator goes away: staleness, the fallback to cluster addresses, and the saved config.

use std::{
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, SystemTime},
};

use clap::{Args, FromArgMatches};
use mcpgate_gateway::Subscription;
use mcpgate_policy::{
    config::{Config, Endpoint},
    stream::{self, FromOperator, Update},
};
use rustls::pki_types::PrivateKeyDer;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::JoinSet,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use crate::support::*;

/// The operator's end of the config stream. It is silent until the test accepts a connection.
struct Operator {
    listener: TcpListener,
    tls: TlsAcceptor,
    folder: tempfile::TempDir,
}

impl Operator {
    async fn new() -> Self {
        let pair = rcgen::generate_simple_self_signed([stream::SERVER_NAME.to_owned()]).unwrap();
        let key = PrivateKeyDer::try_from(pair.signing_key.serialize_der()).unwrap();
        let builder = rustls::ServerConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
        let builder = builder.with_safe_default_protocol_versions().unwrap().with_no_client_auth();
        let tls = Arc::new(builder.with_single_cert(vec![pair.cert.der().clone()], key).unwrap()).into();
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("ca"), pair.cert.pem()).unwrap();
        fs::write(folder.path().join("token"), "token").unwrap();
        Self { listener: TcpListener::bind("127.0.0.1:0").await.unwrap(), tls, folder }
    }

    fn saved(&self) -> PathBuf {
        self.folder.path().join("saved")
    }

    /// Starts a gateway, which follows this operator until the set is dropped.
    fn gateway(&self, flags: &[&str]) -> (Running, JoinSet<std::convert::Infallible>) {
        let mut words = vec!["gateway".to_owned(), format!("--operator={}", self.listener.local_addr().unwrap())];
        for (flag, name) in [("operator-ca", "ca"), ("token-file", "token"), ("saved-config", "saved")] {
            words.push(format!("--{flag}={}", self.folder.path().join(name).display()));
        }
        words.extend(flags.iter().map(ToString::to_string));
        let matches = Subscription::augment_args(clap::Command::new("gateway")).get_matches_from(words);
        let (running, mut following) = (Running::unconfigured(|_| {}), JoinSet::new());
        following.spawn(Subscription::from_arg_matches(&matches).unwrap().follow(running.gateway.configurator()));
        (running, following)
    }

    /// Passes over the connections that gateways have given up.
    async fn accept(&self) -> Link {
        loop {
            let (socket, _) = tokio::time::timeout(PATIENCE, self.listener.accept()).await.unwrap().unwrap();
            let Ok(stream) = self.tls.accept(socket).await else { continue };
            let mut link = BufReader::new(stream);
            if link.read_line(&mut String::new()).await.is_ok_and(|length| length > 0) {
                return Link(link);
            }
        }
    }

    /// Lets one gateway save a config and stop.
    async fn leave_saved(&self, config: &Config) {
        let _gateway = self.gateway(&[]);
        self.accept().await.send(config).await;
    }
}

struct Link(BufReader<TlsStream<TcpStream>>);

impl Link {
    async fn ask(&mut self, message: &[u8]) -> Value {
        self.0.write_all(message).await.unwrap();
        self.0.flush().await.unwrap();
        let mut line = String::new();
        self.0.read_line(&mut line).await.unwrap();
        serde_json::from_str(&line).unwrap()
    }

    async fn send(&mut self, config: &Config) {
        let update = FromOperator::Update(Update::between(None, config, "v7".into()));
        assert_eq!(self.ask(&stream::encode(&update).unwrap()).await, "ack");
    }
}

async fn stale_seconds(gateway: &Running) -> u64 {
    let text = gateway.admin("/metrics").await.text;
    text.lines().find_map(|line| line.strip_prefix("mcpgate_config_stale_seconds ")).unwrap().parse().unwrap()
}

async fn is_ready(gateway: &Running) -> bool {
    gateway.admin("/readyz").await.status == 200
}

fn set_time(path: &Path, time: SystemTime) {
    File::options().write(true).open(path).unwrap().set_modified(time).unwrap();
}

fn ago(seconds: u64) -> SystemTime {
    SystemTime::now() - Duration::from_secs(seconds)
}

#[tokio::test]
async fn a_gateway_that_reads_files_is_never_stale() {
    assert_eq!(stale_seconds(&standard().await.1).await, 0);
}

#[tokio::test]
async fn a_stale_gateway_says_so_and_sends_new_sessions_to_the_cluster_address_if_asked_to() {
    let (pod, service) = (Server::start(mcp).await, Server::start(mcp).await);
    let mut config = Resources::new(&pod).compile();
    let backend = &mut Arc::make_mut(config.routes.values_mut().next().unwrap()).backends[0];
    backend.endpoints = Some(vec![Endpoint { address: pod.address, ready: true }]);
    backend.cluster_address = Some(service.address);
    let reached = || [pod.take().len(), service.take().len()];

    for (flags, fallen_back) in [(&["--stale-fallback-seconds=1"][..], [0, 2]), (&[], [2, 0])] {
        let operator = Operator::new().await;
        let (gateway, _following) = operator.gateway(flags);
        let mut link = operator.accept().await;
        link.send(&config).await;
        pause(1.2).await;
        let old = gateway.session().await;
        assert_eq!((stale_seconds(&gateway).await, reached()), (0, [1, 0]));

        drop(link);
        eventually(async || stale_seconds(&gateway).await >= 2).await;
        let new = gateway.session().await;
        gateway.call("ok").session(&new).await.result();
        assert_eq!(gateway.call("secret").session(&new).await.error(), (200, -32602));
        assert_eq!(reached(), fallen_back);
        gateway.call("ok").session(&old).await.result();
        assert_eq!(reached(), [1, 0]);

        let mut link = operator.accept().await;
        link.send(&config).await;
        gateway.session().await;
        assert_eq!((stale_seconds(&gateway).await, reached()), (0, [1, 0]));
        gateway.call("ok").session(&new).await.result();
        assert_eq!(reached(), fallen_back.map(|count| count / 2));
    }
}

#[tokio::test]
async fn a_gateway_restarts_with_the_config_that_it_acknowledged_and_with_its_age() {
    let (backend, operator) = (Server::start(mcp).await, Operator::new().await);
    let mut resources = Resources::new(&backend);
    let session = {
        let (gateway, _following) = operator.gateway(&[]);
        let mut link = operator.accept().await;
        link.send(&resources.compile()).await;
        resources.policy = allowing(&["a"]);
        link.send(&resources.compile()).await;
        assert_eq!(fs::metadata(operator.saved()).unwrap().permissions().mode() & 0o777, 0o600);
        // A config that has not changed for long is fresh while an operator is heard.
        set_time(&operator.saved(), ago(1_000_000));
        assert_eq!(link.ask(b"\"ping\"\n").await, "pong");
        assert!(fs::metadata(operator.saved()).unwrap().modified().unwrap() > ago(600));
        gateway.session().await
    };
    set_time(&operator.saved(), ago(3600));
    for _restart in 0..2 {
        let (gateway, _following) = operator.gateway(&[]);
        eventually(async || is_ready(&gateway).await).await;
        assert!((3600..4000).contains(&stale_seconds(&gateway).await));
        gateway.call("a").session(&session).await.result();
        assert_eq!(gateway.call("ok").session(&session).await.error(), (200, -32602));
        assert_eq!(gateway.audit(1).await[0]["configVersion"], "v7");
    }
}

#[tokio::test]
async fn a_saved_config_is_not_served_before_an_operator_has_been_asked() {
    let (backend, operator) = (Server::start(mcp).await, Operator::new().await);
    let mut resources = Resources::new(&backend);
    operator.leave_saved(&resources.compile()).await;
    let (gateway, _following) = operator.gateway(&[]);
    let mut link = operator.accept().await;
    assert_eq!(gateway.call("ok").await.status, 503);
    resources.policy = allowing(&["a"]);
    link.send(&resources.compile()).await;
    assert_eq!(gateway.call("ok").await.error(), (200, -32602));
}

#[tokio::test]
async fn a_saved_config_that_is_damaged_or_of_the_wrong_age_is_ignored() {
    let config = Resources::new(&Server::start(mcp).await).compile();
    let spoilers: [fn(&Path); 6] = [
        |_| {},
        |path| set_time(path, ago(86_500)),
        |path| set_time(path, SystemTime::now() + Duration::from_secs(3600)),
        |path| fs::write(path, "").unwrap(),
        |path| fs::write(path, &fs::read(path).unwrap()[..200]).unwrap(),
        |path| fs::write(path, fs::read_to_string(path).unwrap().replace("\"ok\"", "\"**\"")).unwrap(),
    ];
    let mut restarted = Vec::new();
    for spoil in spoilers {
        let operator = Operator::new().await;
        operator.leave_saved(&config).await;
        spoil(&operator.saved());
        restarted.push((operator.gateway(&[]), operator));
    }
    // The first is intact, and shows when the others have had their turn.
    eventually(async || is_ready(&restarted[0].0.0).await).await;
    pause(5.0).await;
    for (index, ((gateway, _), operator)) in restarted.iter().enumerate().skip(1) {
        assert!(!is_ready(gateway).await, "{index}");
        operator.accept().await.send(&config).await;
        assert!(is_ready(gateway).await, "{index}");
    }
}

#[tokio::test]
async fn an_older_config_does_not_stay_on_file_when_the_newer_cannot_be_saved_or_read() {
    let (backend, operator) = (Server::start(mcp).await, Operator::new().await);
    let mut resources = Resources::new(&backend);
    let (gateway, _following) = operator.gateway(&[]);
    let mut link = operator.accept().await;
    link.send(&resources.compile()).await;
    assert!(operator.saved().exists());

    let draft = operator.saved().with_extension("tmp");
    fs::create_dir(&draft).unwrap();
    resources.policy = allowing(&["a"]);
    link.send(&resources.compile()).await;
    assert!(!operator.saved().exists());
    assert_eq!(gateway.call("ok").await.error(), (200, -32602));

    fs::remove_dir(&draft).unwrap();
    link.send(&resources.compile()).await;
    assert!(operator.saved().exists());
    assert!(link.ask(b"{\"update\":{\"later\":1}}\n").await["reject"].is_string());
    assert!(!operator.saved().exists());
}
