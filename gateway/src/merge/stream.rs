//! Merged notification streams. Each backend's stream is opened again when it ends, for as long as the client stays.

use std::{io, time::Duration};

use futures_util::{Stream, StreamExt, future, stream};
use http::{Method as HttpMethod, StatusCode};

use crate::{
    decide::Permit,
    exchange::Exchange,
    filter::{self, Events, Filter, LIST_CHANGES, Piece, Watch},
    forward::{self, Backend, Failure, Outgoing},
    json::{Edits, quote},
    parse::{self, mirrored::LAST_EVENT_ID},
    pipeline::Answer,
    refusal::Refusal,
    seal::{Link, Purpose, Ticket},
    sse,
};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

pub async fn open_stream(exchange: &Exchange) -> Answer {
    if exchange.is_stateless() {
        return Err(parse::method_not_allowed("POST"));
    }
    if exchange.session.is_none() {
        return Err(filter::old_transport(StatusCode::BAD_REQUEST));
    }

    let last = exchange.headers().get(&LAST_EVENT_ID);
    let last = last.and_then(|id| exchange.open::<Ticket<(String, bool)>>(Purpose::Event, id));
    // An event of a call's stream leads back to that call alone.
    if let Some(Ticket(link, (id, false))) = &last
        && let Some(backend) = exchange.route.backend_named(&link.backend)
    {
        return forward::relay(exchange, backend, Some(link), &resume(id), Filter::for_stream(exchange, backend)).await;
    }
    let sources = exchange.route.backends.iter().map(|backend| {
        let own = last.as_ref().filter(|Ticket(link, _)| link.backend == backend.config.name);
        let request = own.map_or_else(|| Outgoing::new(HttpMethod::GET, ""), |Ticket(_, (id, _))| resume(id));
        Source::new(exchange, backend, request, Filter::for_stream(exchange, backend))
    });
    let merged = open_all(exchange, sources.collect()).await?;
    Ok(filter::own_stream(Watch::body(exchange.clone(), merged, None, [true; 3])))
}

fn resume(last_event: &str) -> Outgoing {
    let mut request = Outgoing::new(HttpMethod::GET, "");
    request.headers.extend(last_event.parse().ok().map(|id| (LAST_EVENT_ID.clone(), id)));
    request
}

pub async fn listen(exchange: &Exchange, permit: &Permit<'_>) -> Answer {
    let message = permit.message;
    let asked = message.params.object("notifications")?;
    let array = |items: Vec<String>| format!("[{}]", items.join(","));
    let sources = exchange.route.backends.iter().map(|backend| {
        // Each backend hears only of its own resources and tasks.
        let uris = message.items.iter().zip(&permit.backends).filter(|(_, owner)| **owner == backend.index);
        let uris = array(uris.map(|(item, _)| item.name.written.into()).collect());
        let tasks = permit.tasks.iter().filter(|Ticket(link, _)| link.backend == backend.config.name);
        let tasks = array(tasks.map(|Ticket(_, id)| quote(id)).collect());
        let shares = [("resourceSubscriptions", uris.as_str()), ("taskIds", tasks.as_str())];
        let mut edits = Edits::new(message.text);
        edits.set(&asked, &shares.into_iter().filter(|(key, _)| asked.has(key)).collect::<Vec<_>>());
        let request = Outgoing::new(HttpMethod::POST, edits.apply().unwrap_or_else(|| message.text.into()));
        let pod =
            permit.tasks.iter().map(|Ticket(link, _)| link).find(|link| link.backend == backend.config.name).cloned();
        Source { pod, ..Source::new(exchange, backend, request, Filter::for_message(exchange, backend, permit)) }
    });
    let merged = open_all(exchange, sources.collect()).await?;

    let known = |key: &str| {
        LIST_CHANGES.iter().any(|(it, _)| *it == key) || ["resourceSubscriptions", "taskIds"].contains(&key)
    };
    let accepted: Vec<_> =
        asked.members.iter().filter(|(key, _)| known(key)).map(|(key, it)| format!(r#""{key}":{it}"#)).collect();
    let (meta, accepted) = (filter::subscription_meta(message.id.unwrap_or("null")), accepted.join(","));
    let acknowledgement = sse::message(&format!(
        r#"{{"jsonrpc":"2.0","method":"notifications/subscriptions/acknowledged","params":{{{meta},"notifications":{{{accepted}}}}}}}"#
    ));
    let source = stream::once(future::ok(Piece::Acknowledgement(acknowledgement))).chain(merged);
    Ok(filter::own_stream(Watch::body(
        exchange.clone(),
        source,
        message.id.map(String::from),
        filter::wanted_changes(message),
    )))
}

/// The stream goes on even when no backend has one, because the gateway has things to say on it.
async fn open_all(
    exchange: &Exchange,
    mut sources: Vec<Source>,
) -> Result<impl Stream<Item = io::Result<Piece>> + use<>, Refusal> {
    // A backend that is slow to open its stream is not waited for; the attempt is made again.
    let wait = exchange.limits().fanout_timeout;
    let opening: Vec<_> = sources.iter_mut().map(|source| tokio::time::timeout(wait, source.open())).collect();
    if future::join_all(opening).await.iter().any(|opened| matches!(opened, Ok(Err(Failure::SessionEnded)))) {
        return Err(Refusal::unknown_session());
    }
    let streams = sources.into_iter().map(|source| {
        stream::unfold(Box::new(source), |mut source| async { Some((Ok(source.next().await?), source)) }).boxed()
    });
    Ok(stream::select_all(streams).chain(stream::pending()))
}

/// One backend's share of a merged stream.
struct Source {
    exchange: Exchange,
    backend: usize,
    request: Outgoing,
    filter: Filter,
    /// For the first attempt: the pod that runs the tasks to be listened for.
    pod: Option<Link>,
    events: Option<Events>,
    /// The backend has no such stream.
    declined: bool,
    /// An attempt has failed since the stream was last open.
    was_away: bool,
    pause: Duration,
}

impl Source {
    fn new(exchange: &Exchange, backend: &Backend, request: Outgoing, filter: Filter) -> Self {
        let (exchange, backend) = (exchange.clone(), backend.index);
        Self {
            exchange,
            backend,
            request,
            filter,
            pod: None,
            events: None,
            declined: false,
            was_away: false,
            pause: FIRST_PAUSE,
        }
    }

    async fn open(&mut self) -> Result<(), Failure> {
        let backend = self.exchange.route.backends.get(self.backend).ok_or(Failure::Gone)?;
        let delivered =
            Box::pin(forward::deliver(&self.exchange, backend, self.pod.take().as_ref(), &self.request)).await;
        self.was_away |= delivered.is_err();
        let (link, response) = delivered?;
        if filter::opens_stream(&response) {
            self.events = Some(Events::shared(self.filter.again(&self.exchange, link), response.into_body()));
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

    async fn next(&mut self) -> Option<Piece> {
        while !self.declined {
            if let Some(events) = &mut self.events {
                self.pause = FIRST_PAUSE;
                if std::mem::take(&mut self.was_away) {
                    return Some(Piece::ListsChanged);
                }
                if let Some(Ok(piece)) = events.next().await {
                    return Some(piece);
                }
                let last = self.events.take().and_then(|events| events.last_id);
                if let Some(id) = last.filter(|_| self.request.method == HttpMethod::GET) {
                    self.request = resume(&id);
                }
            }
            tokio::time::sleep(self.pause).await;
            self.pause = LONGEST_PAUSE.min(self.pause * 2);
            self.exchange.refresh()?;
            if let Err(Failure::SessionEnded) = self.open().await {
                return None;
            }
        }
        None
    }
}
