//! Merged notification streams. Each backend's stream is opened again when it ends, for as long as the client stays.

use std::{io, time::Duration};

use foldhash::HashSet;
use futures_util::{Stream, StreamExt, future, stream};
use http::{Method as HttpMethod, StatusCode};

use crate::{
    admission::Permit,
    base::{
        json::{Edits, Object, quote},
        refusal::Refusal,
        seal::{Affinity, Purpose, RoutedId},
        sse,
    },
    context::RequestContext,
    filter::{self, Events, Filter, LIST_CHANGES, OpenStream, Piece, Sent},
    mcp::mirrored::LAST_EVENT_ID,
    net::{request, response::Answer},
    relay::send,
    routing::Backend,
    upstream::{self, BackendRequest, Failure, Topic, account::Watch},
};

/// Some servers send no head for a GET until they have an event.
const HEAD_WAIT: Duration = Duration::from_secs(3);
/// The keys of a listen filter that name resources and tasks.
const NAMED: [&str; 2] = ["resourceSubscriptions", "taskIds"];
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub async fn open_stream(context: &RequestContext) -> Result<Sent, Refusal> {
    if context.is_stateless() {
        return Err(request::method_not_allowed("POST"));
    }
    if context.session.is_none() {
        return Err(filter::old_transport(StatusCode::BAD_REQUEST));
    }

    let last = context.headers().get(&LAST_EVENT_ID);
    let last = last.and_then(|id| context.open::<RoutedId<(String, bool)>>(Purpose::Event, id));
    // An event of a call's stream leads back to that call alone.
    if let Some(RoutedId(affinity, (id, false))) = &last
        && let Some(backend) = context.route.backend_named(&affinity.backend)
    {
        return send::relay(context, backend, Some(affinity), &resume(id), Filter::for_stream(context, backend)).await;
    }
    let sources = context.route.backends.iter().map(|backend| {
        let own = last.as_ref().filter(|RoutedId(affinity, _)| affinity.backend == backend.config.name);
        let request = own.map_or_else(|| BackendRequest::new(HttpMethod::GET, ""), |RoutedId(_, (id, _))| resume(id));
        Source::new(context, backend, request, Filter::for_stream(context, backend))
    });
    let merged = merge(open_all(sources.collect()).await?);
    Ok(filter::own_stream(OpenStream::body(context.clone(), merged, None, [true; 3])).into())
}

fn resume(last_event: &str) -> BackendRequest {
    let mut request = BackendRequest::new(HttpMethod::GET, "");
    request.headers.extend(last_event.parse().ok().map(|id| (LAST_EVENT_ID.clone(), id)));
    request
}

pub async fn listen(context: &RequestContext, permit: &Permit<'_>) -> Answer {
    let message = permit.message;
    let asked = message.params.object("notifications")?;
    let array = |items: Vec<String>| format!("[{}]", items.join(","));
    let sources = context.route.backends.iter().map(|backend| {
        // Each backend hears only of its own resources and tasks.
        let uris = message.items.iter().zip(&permit.backends).filter(|(_, owner)| **owner == backend.index);
        let uris = array(uris.map(|(item, _)| item.name.written.into()).collect());
        let tasks = permit.tasks.iter().filter(|RoutedId(affinity, _)| affinity.backend == backend.config.name);
        let tasks = array(tasks.map(|RoutedId(_, id)| quote(id)).collect());
        let shares = [("resourceSubscriptions", uris.as_str()), ("taskIds", tasks.as_str())];
        let mut edits = Edits::new(message.text);
        edits.set(&asked, &shares.into_iter().filter(|(key, _)| asked.has(key)).collect::<Vec<_>>());
        let request = BackendRequest::new(HttpMethod::POST, edits.apply().unwrap_or_else(|| message.text.into()));
        let pod = permit
            .tasks
            .iter()
            .map(|RoutedId(affinity, _)| affinity)
            .find(|affinity| affinity.backend == backend.config.name)
            .cloned();
        let awaits_grant = shares.iter().any(|(_, share)| *share != "[]");
        Source {
            pod,
            awaits_grant,
            ..Source::new(context, backend, request, Filter::for_message(context, backend, permit))
        }
    });
    let sources = open_all(sources.collect()).await?;

    // The gateway sends word of changed lists itself, whether a backend does or not.
    let changes = LIST_CHANGES.iter().filter(|(key, _)| asked.is_true(key));
    let mut accepted: Vec<_> = changes.map(|(key, _)| format!(r#""{key}":true"#)).collect();
    let has_granted = |backend: &Backend, key, name: &str| {
        sources.get(backend.index).is_some_and(|source| source.granted.contains(&(key, name.to_owned())))
    };
    let [uris, tasks] = NAMED;
    let owners = permit.backends.iter().map(|index| context.route.backends.get(*index));
    let of_uris: Vec<_> = message.items.iter().map(|item| &item.name).zip(owners).collect();
    let owners = permit.tasks.iter().map(|RoutedId(affinity, _)| context.route.backend_named(&affinity.backend));
    for (key, wanted) in [(uris, of_uris), (tasks, message.tasks.iter().zip(owners).collect())] {
        let granted = wanted.iter().filter(|(name, owner)| owner.is_some_and(|it| has_granted(it, key, &name.value)));
        let granted: Vec<String> = granted.map(|(name, _)| name.written.into()).collect();
        accepted.extend((!granted.is_empty()).then(|| format!(r#""{key}":{}"#, array(granted))));
    }
    let merged = merge(sources);
    let (meta, accepted) = (filter::subscription_meta(message.id.unwrap_or("null")), accepted.join(","));
    let acknowledgement = sse::message(&format!(
        r#"{{"jsonrpc":"2.0","method":"notifications/subscriptions/acknowledged","params":{{{meta},"notifications":{{{accepted}}}}}}}"#
    ));
    let source = stream::once(future::ok(Piece::Acknowledgement(acknowledgement))).chain(merged);
    Ok(filter::own_stream(OpenStream::body(
        context.clone(),
        source,
        message.id.map(String::from),
        filter::wanted_changes(message),
    )))
}

/// A backend that is slow to open its stream is not waited for; the attempt is made again.
async fn open_all(mut sources: Vec<Source>) -> Result<Vec<Source>, Refusal> {
    let opening: Vec<_> = sources.iter_mut().map(Source::start).collect();
    if future::join_all(opening).await.iter().any(|opened| matches!(opened, Err(Failure::SessionEnded))) {
        return Err(Refusal::unknown_session());
    }
    Ok(sources)
}

/// Joins the backends' streams. The result stays open even when no backend has one, for the gateway's own
/// notifications.
fn merge(sources: Vec<Source>) -> impl Stream<Item = io::Result<Piece>> + use<> {
    let streams = sources.into_iter().map(|source| {
        stream::unfold(Box::new(source), |mut source| async { Some((Ok(source.next().await?), source)) }).boxed()
    });
    stream::select_all(streams).chain(stream::pending())
}

/// One backend's share of a merged stream.
struct Source {
    context: RequestContext,
    backend: usize,
    request: BackendRequest,
    filter: Filter,
    /// For the first attempt: the pod that runs the tasks to be listened for.
    pod: Option<Affinity>,
    events: Option<Events>,
    /// It is asked about resources or tasks, so the client's acknowledgement waits for its own.
    awaits_grant: bool,
    /// What it has acknowledged: a key of [`NAMED`], and a URI or a sealed task id.
    granted: HashSet<(&'static str, String)>,
    /// What it sent in place of an acknowledgement.
    early: Option<Piece>,
    /// The backend has no such stream.
    declined: bool,
    /// An attempt has failed since the stream was last open.
    was_away: bool,
    pause: Duration,
    /// Present for a backend with `oauth`.
    account: Option<Watch>,
}

impl Source {
    fn new(context: &RequestContext, backend: &Backend, request: BackendRequest, filter: Filter) -> Self {
        let (context, backend) = (context.clone(), backend.index);
        Self {
            context,
            backend,
            request,
            filter,
            pod: None,
            events: None,
            awaits_grant: false,
            granted: HashSet::default(),
            early: None,
            declined: false,
            was_away: false,
            pause: FIRST_PAUSE,
            account: None,
        }
    }

    /// The first attempt, for which the client waits.
    async fn start(&mut self) -> Result<(), Failure> {
        let context = self.context.clone();
        let backend = context.route.backends.get(self.backend).ok_or(Failure::Gone)?;
        self.account = Watch::start(&context, self.backend).await;
        let (wait_limit, is_get) =
            (upstream::wait_limit(&context, backend, Topic::Listen), self.request.method == HttpMethod::GET);
        let wait = if is_get { wait_limit.min(HEAD_WAIT) } else { wait_limit };
        let opening = async {
            self.open().await?;
            self.read_grant().await;
            Ok(())
        };
        let outcome = tokio::time::timeout(wait, opening).await.unwrap_or(Err(Failure::Timeout(wait)));
        upstream::note_outcome(backend, Topic::Listen, &outcome);
        outcome
    }

    async fn read_grant(&mut self) {
        let Some(events) = self.events.as_mut().filter(|_| self.awaits_grant) else { return };
        while let Some(Ok(piece)) = events.next().await {
            match piece {
                Piece::Acknowledgement(event) => return self.granted = granted(&event).unwrap_or_default(),
                Piece::Whole(event) if sse::Event::parse(&event).data.is_none_or(|data| data.is_empty()) => {}
                piece => return self.early = Some(piece),
            }
        }
    }

    async fn open(&mut self) -> Result<(), Failure> {
        let backend = self.context.route.backends.get(self.backend).ok_or(Failure::Gone)?;
        let delivered =
            Box::pin(upstream::deliver(&self.context, backend, self.pod.take().as_ref(), &self.request)).await;
        self.was_away |= delivered.is_err();
        let (affinity, response) = delivered?;
        if filter::opens_stream(&response) {
            self.events = Some(Events::merged(self.filter.again(&self.context, affinity), response.into_body()));
        } else {
            let (head, body) = response.into_parts();
            // 409: the server has not yet noticed that the session's last stream has closed.
            let passing = head.status == StatusCode::CONFLICT || head.status.is_server_error();
            // A server that will not resume the stream may still open a new one.
            self.declined = !passing && std::mem::take(&mut self.request.headers).is_empty();
            body.discard();
        }
        Ok(())
    }

    /// When the caller connects or disconnects an account, their lists change and the backend's stream starts anew.
    async fn next(&mut self) -> Option<Piece> {
        let Some(mut account) = self.account.take() else { return self.next_of_backend().await };
        let piece = tokio::select! {
            biased;
            Some(()) = account.changed() => {
                self.request.headers.clear();
                (self.events, self.declined, self.was_away, self.pause) = (None, false, false, FIRST_PAUSE);
                Some(Piece::ListsChanged)
            }
            Some(piece) = Box::pin(self.next_of_backend()) => Some(piece),
            else => None,
        };
        self.account = Some(account);
        piece
    }

    async fn next_of_backend(&mut self) -> Option<Piece> {
        if let Some(piece) = self.early.take() {
            return Some(piece);
        }
        while !self.declined {
            if let Some(events) = &mut self.events {
                self.pause = FIRST_PAUSE;
                if std::mem::take(&mut self.was_away) {
                    return Some(Piece::ListsChanged);
                }
                match events.next().await {
                    // The gateway has already sent the client an acknowledgement of its own.
                    Some(Ok(Piece::Acknowledgement(_))) => {
                        if let Some(backend) = self.context.route.backends.get(self.backend) {
                            upstream::note_outcome(backend, Topic::Listen, &Ok(()));
                        }
                        continue;
                    }
                    Some(Ok(piece)) => return Some(piece),
                    _ => {}
                }
                let last = self.events.take().and_then(|events| events.last_id);
                if let Some(id) = last.filter(|_| self.request.method == HttpMethod::GET) {
                    self.request = resume(&id);
                }
            }
            tokio::time::sleep(self.pause).await;
            self.pause = LONGEST_PAUSE.min(self.pause * 2);
            self.context.refresh()?;
            if let Err(Failure::SessionEnded) = self.open().await {
                return None;
            }
        }
        None
    }
}

/// The resources and tasks in the event by which a backend acknowledges a subscription.
fn granted(event: &[u8]) -> Option<HashSet<(&'static str, String)>> {
    let data = sse::Event::parse(event).data?;
    let params = Object::parse(str::from_utf8(&data).ok()?).ok()?.object("params").ok()?;
    let filter = params.object("notifications").ok()?;
    let named = |key| filter.strings(key).unwrap_or_default().into_iter().map(move |name| (key, name.value.into()));
    Some(NAMED.into_iter().flat_map(named).collect())
}
