//! One list and the watch that follows it.
//!
//! kube's own watcher is not used: it resumes after a stall without reporting it, and fails on bytes that a tenant can
//! store. Here every wait has a time limit, and anything that could hide a change is an error.

use std::{io, pin::Pin, time::Duration};

use futures_util::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};
use kube::{
    Client, Resource, ResourceExt,
    api::{ListParams, ObjectList, WatchEvent, WatchParams},
    core::Request,
};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, error::Elapsed, timeout};

use super::{Document, Kind, Source};

const PAGE_SIZE: u32 = 250;
/// The API server ends each watch after this long, so a working one is never silent for longer.
const WATCH_SECONDS: u32 = 50;
const SILENCE_LIMIT: Duration = Duration::from_secs(60);
/// The time limit for one page of a list, and for starting a watch.
const REQUEST_LIMIT: Duration = Duration::from_secs(30);
/// A watch that ends sooner than this without an event counts as failed.
const SHORTEST_WATCH: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Api(#[from] kube::Error),
    #[error(transparent)]
    Request(#[from] kube::core::request::Error),
    #[error("the connection to the API server failed: {0}")]
    Io(#[from] io::Error),
    #[error("the API server's answer cannot be read: {0}")]
    Json(#[from] serde_json::Error),
    #[error("the API server does not answer")]
    Silent(#[from] Elapsed),
    #[error("the API server ended the watch at once")]
    Ended,
    #[error("the API server gave no resource version")]
    NoVersion,
}

impl Error {
    pub fn is_forbidden(&self) -> bool {
        matches!(self, Self::Api(error) if crate::api::status_code(error) == Some(403))
    }
}

pub enum Event {
    Set(Document),
    Deleted(Document),
}

pub struct Lister {
    client: Client,
    request: Request,
    /// Whether to ask only for metadata, so that the API server sends no Secret's data.
    metadata_only: bool,
    labels: Option<String>,
    version: String,
    request_limit: Duration,
    silence_limit: Duration,
}

pub struct Watch {
    lister: Lister,
    lines: Lines,
}

type Lines = Pin<Box<dyn AsyncBufRead + Send>>;

impl Lister {
    pub fn new(client: Client, source: &Source, labels: Option<String>) -> Self {
        Self {
            client,
            request: Request::new(Document::url_path(&source.kind.resource(), source.namespace.as_deref())),
            metadata_only: source.kind == Kind::Secret,
            labels,
            version: String::new(),
            request_limit: REQUEST_LIMIT,
            silence_limit: SILENCE_LIMIT,
        }
    }

    /// Calls `each` for every object, then starts the watch.
    pub async fn list(mut self, mut each: impl FnMut(Document)) -> Result<Watch, Error> {
        let mut params = ListParams { label_selector: self.labels.clone(), ..ListParams::default() }.limit(PAGE_SIZE);
        loop {
            let page = timeout(self.request_limit, self.page(&params)).await??;
            page.items.into_iter().for_each(&mut each);
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                self.advance(page.metadata.resource_version)?;
                return Ok(Watch { lines: self.open().await?, lister: self });
            }
        }
    }

    async fn page(&self, params: &ListParams) -> Result<ObjectList<Document>, Error> {
        let request = if self.metadata_only { Request::list_metadata } else { Request::list }(&self.request, params)?;
        let mut body = Vec::new();
        Box::pin(self.client.request_stream(request).await?).read_to_end(&mut body).await?;
        parse(&body)
    }

    async fn open(&self) -> Result<Lines, Error> {
        let params =
            WatchParams { label_selector: self.labels.clone(), ..WatchParams::default() }.timeout(WATCH_SECONDS);
        let build = if self.metadata_only { Request::watch_metadata } else { Request::watch };
        let request = build(&self.request, &params, &self.version)?;
        Ok(Box::pin(timeout(self.request_limit, self.client.request_stream(request)).await??))
    }

    fn advance(&mut self, version: Option<String>) -> Result<(), Error> {
        self.version = version.filter(|version| !version.is_empty()).ok_or(Error::NoVersion)?;
        Ok(())
    }
}

impl Watch {
    pub async fn next(&mut self) -> Result<Event, Error> {
        let mut opened: Option<Instant> = None;
        loop {
            let mut line = Vec::new();
            if timeout(self.lister.silence_limit, self.lines.read_until(b'\n', &mut line)).await?? == 0 {
                if opened.is_some_and(|at| at.elapsed() < SHORTEST_WATCH) {
                    return Err(Error::Ended);
                }
                self.lines = self.lister.open().await?;
                opened = Some(Instant::now());
                continue;
            }
            let event = match parse(&line)? {
                WatchEvent::Added(document) | WatchEvent::Modified(document) => Event::Set(document),
                WatchEvent::Deleted(document) => Event::Deleted(document),
                WatchEvent::Bookmark(bookmark) => {
                    self.lister.advance(Some(bookmark.metadata.resource_version))?;
                    continue;
                }
                WatchEvent::Error(status) => return Err(kube::Error::Api(status).into()),
            };
            let (Event::Set(document) | Event::Deleted(document)) = &event;
            self.lister.advance(document.resource_version())?;
            return Ok(event);
        }
    }
}

/// The API server passes parts of `managedFields` on as they came, so they need not be UTF-8.
fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    Ok(serde_json::from_str(&String::from_utf8_lossy(bytes))?)
}

#[cfg(test)]
mod tests {
    use tokio::{
        io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
        net::TcpListener,
    };

    use super::*;

    const EMPTY: &[u8] = br#"{"metadata":{"resourceVersion":"1"},"items":[]}"#;

    /// A status and a body; and whether the answer ends, or falls silent.
    type Answer = (u16, Vec<u8>, bool);

    /// A lister of Secrets from a server that gives these answers in turn, and then none.
    async fn lister(answers: Vec<Answer>) -> Lister {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = kube::Config::new(format!("http://{}", listener.local_addr().unwrap()).parse().unwrap());
        tokio::spawn(async move {
            let mut held = Vec::new();
            for (status, body, ends) in answers {
                let mut socket = BufReader::new(listener.accept().await.unwrap().0);
                let mut head = String::new();
                while socket.read_line(&mut head).await.unwrap() > 2 {}
                assert!(head.contains("as=PartialObjectMetadata"));
                let head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n");
                socket.write_all(&[head.as_bytes(), &body].concat()).await.unwrap();
                held.extend((!ends).then_some(socket));
            }
            std::future::pending::<()>().await;
        });
        let source = Source { kind: Kind::Secret, namespace: None, scope: crate::watch::Scope::Shared };
        let limit = Duration::from_secs(2);
        Lister {
            request_limit: limit,
            silence_limit: limit,
            ..Lister::new(crate::watch::client(config).unwrap(), &source, None)
        }
    }

    async fn failure(answers: Vec<Answer>) -> Error {
        match lister(answers).await.list(drop).await {
            Ok(mut watch) => watch.next().await.err().unwrap(),
            Err(error) => error,
        }
    }

    #[tokio::test]
    async fn nothing_in_managed_fields_stops_a_list_or_a_watch() {
        let deep = format!("{}1{}", r#"{"f:a":"#.repeat(500), "}".repeat(500));
        let fields = format!(r#"[{{"time":"9999-12-31T23:59:59Z","fieldsV1":{deep},"manager":"?\ud800"}}]"#);
        let secret = format!(r#"{{"metadata":{{"name":"s","resourceVersion":"2","managedFields":{fields}}}}}"#);
        let spoilt = |text: String| (200, text.bytes().map(|b| if b == b'?' { 0xff } else { b }).collect(), true);
        let answers = vec![
            spoilt(format!(r#"{{"metadata":{{"continue":"more"}},"items":[{secret}]}}"#)),
            (200, EMPTY.into(), true),
            (200, vec![], true),
            spoilt(format!("{{\"type\":\"DELETED\",\"object\":{secret}}}\n")),
        ];
        let mut names = Vec::new();
        let mut watch = lister(answers).await.list(|secret| names.push(secret.name_any())).await.unwrap();
        assert_eq!(names, ["s"]);
        assert!(matches!(watch.next().await, Ok(Event::Deleted(_))));
        assert_eq!(watch.lister.version, "2");
    }

    #[tokio::test]
    async fn silence_at_any_step_is_an_error() {
        let listed = || (200, EMPTY.to_vec(), true);
        let stalls = [
            vec![],
            vec![(200, b"{".into(), false)],
            vec![listed()],
            vec![listed(), (200, vec![], false)],
            vec![listed(), (200, vec![], true)],
        ];
        for error in futures_util::future::join_all(stalls.map(failure)).await {
            assert!(matches!(error, Error::Silent(_)), "{error}");
        }
    }

    #[tokio::test]
    async fn a_refusal_is_not_retried_in_silence() {
        let listed = || (200, EMPTY.to_vec(), true);
        for code in [429, 503, 504] {
            let error = failure(vec![listed(), (code, vec![], true)]).await;
            assert!(matches!(&error, Error::Api(error) if crate::api::status_code(error) == Some(code)), "{error}");
        }
    }
}
