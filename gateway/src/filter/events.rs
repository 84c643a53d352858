//! Filtering an event stream. Each event is passed on as soon as it is complete, and a large result is passed on in
//! parts.

use std::io;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::time::Instant;

use super::{
    guard::Guard,
    message::{Asked, Fault, Filter, Filtered},
};
use crate::{
    base::{
        refusal::Refusal,
        seal::{Purpose, RoutedId},
        sse::{self, Event, Splitter},
    },
    context::Reservation,
    mcp::Method,
    net::body::Body,
    routing::OLD_TRANSPORT,
    upstream::Failure,
};

pub enum Piece {
    /// Ends between two events.
    Whole(Bytes),
    /// Ends inside an event.
    Part(Bytes),
    /// The event that opens a `subscriptions/listen` stream.
    Acknowledgement(Bytes),
    /// The backend was away, so the client should fetch its lists again.
    ListsChanged,
}

impl Piece {
    pub fn into_bytes(self) -> Bytes {
        match self {
            Self::Whole(bytes) | Self::Part(bytes) | Self::Acknowledgement(bytes) => bytes,
            Self::ListsChanged => Bytes::new(),
        }
    }
}

pub struct Events {
    filter: Filter,
    body: Body,
    splitter: Splitter,
    /// The room that the current event takes in the memory budget.
    reservation: Reservation,
    /// Set while an event is passed on in parts.
    spilling: Option<Guard>,
    /// The current event is large, but must be read whole.
    holding: bool,
    /// Events have ids, so the server may end the stream and expect the client to come back for the reply.
    resumable: bool,
    /// On a route with several backends, the backend's own id of the last event.
    pub last_id: Option<String>,
    withheld: bool,
    deadline: Option<Instant>,
    /// This is one of several streams in a merged one. Its events must be passed on whole, and its failure is not sent
    /// to the client.
    merged: bool,
    state: State,
}

#[derive(PartialEq)]
enum State {
    Open,
    Exhausted,
    Ended,
}

impl Events {
    pub fn new(filter: Filter, body: Body) -> Self {
        let deadline = filter.is_timed().then(|| Instant::now() + filter.context.limits().backend_timeout);
        let (splitter, state) = (Splitter::default(), State::Open);
        Self {
            filter,
            body,
            splitter,
            reservation: Reservation::for_reply(),
            spilling: None,
            holding: false,
            resumable: false,
            last_id: None,
            withheld: false,
            deadline,
            merged: false,
            state,
        }
    }

    pub fn merged(filter: Filter, body: Body) -> Self {
        Self { merged: true, ..Self::new(filter, body) }
    }

    pub fn into_stream(self) -> impl Stream<Item = io::Result<Piece>> + Send {
        futures_util::stream::unfold(Box::new(self), |mut events| async { Some((events.next().await?, events)) })
    }

    /// Whether the stream opens as the HTTP+SSE transport does.
    pub async fn is_old_transport(&mut self) -> bool {
        while self.splitter.pending().len() < 16 {
            match self.body.next().await {
                Some(Ok(chunk)) => self.splitter.push(chunk),
                _ => self.state = State::Exhausted,
            }
            if self.state != State::Open {
                break;
            }
        }
        Event::parse(self.splitter.pending()).name == Some(b"endpoint")
    }

    pub async fn next(&mut self) -> Option<io::Result<Piece>> {
        let limit = self.filter.context.limits().max_list_bytes;
        while self.state != State::Ended {
            let next = self.splitter.next_event();
            let last = || (self.state == State::Exhausted).then(|| self.splitter.take()).filter(|raw| !raw.is_empty());
            if let Some(raw) = next.or_else(last) {
                self.holding = false;
                let mut reservation = std::mem::replace(&mut self.reservation, Reservation::for_reply());
                reservation.shrink_to(raw.len());
                if let Some(mut guard) = self.spilling.take() {
                    self.filter.awaited = None;
                    return Some(guard.pass(raw).map(Piece::Whole));
                }
                match Box::pin(self.event(raw, limit)).await {
                    Ok(Some(Piece::Whole(bytes))) => {
                        return Some(Ok(Piece::Whole(Reservation::attach([reservation], bytes))));
                    }
                    Ok(Some(piece)) => return Some(Ok(piece)),
                    Ok(None) => continue,
                    Err(refusal) => return self.end_with(refusal),
                }
            }
            if self.state == State::Exhausted {
                return self.end();
            }
            let pending = self.splitter.pending();
            if pending.len() > self.filter.hold_bytes() && self.spilling.is_none() && !self.holding {
                self.holding = self.merged || self.filter.asked_for_list() || !Guard::lets_stream(pending);
                self.spilling = (!self.holding).then(|| Guard::new(self.filter.is_private()));
            }
            match &mut self.spilling {
                Some(guard) if !pending.is_empty() => return Some(guard.pass(self.splitter.take()).map(Piece::Part)),
                None if pending.len() > limit => return self.end_with(self.filter.failed(Failure::too_large(limit))),
                _ => {}
            }
            if self.reservation.grow(&self.filter.context, pending.len()).await.is_err() {
                return self.end_with(self.filter.failed(Failure::Overloaded));
            }
            match self.read().await {
                Ok(Some(chunk)) => self.splitter.push(chunk),
                Ok(None) => self.state = State::Exhausted,
                Err(_) if self.spilling.is_some() => return self.end(),
                Err(Failure::Unreadable(_)) if self.can_be_resumed() => self.state = State::Ended,
                Err(failure) if self.filter.awaited.is_some() => return self.end_with(self.filter.failed(failure)),
                Err(_) => self.state = State::Ended,
            }
        }
        None
    }

    async fn read(&mut self) -> Result<Option<Bytes>, Failure> {
        let chunk = match self.deadline.filter(|_| self.filter.awaited.is_some()) {
            None => self.body.next().await,
            Some(deadline) => {
                let late = Failure::Timeout(self.filter.context.limits().backend_timeout);
                Box::pin(tokio::time::timeout_at(deadline, self.body.next())).await.map_err(|_| late)?
            }
        };
        Ok(chunk.transpose()?)
    }

    async fn event(&mut self, raw: Bytes, limit: usize) -> Result<Option<Piece>, Refusal> {
        let (mut event, strict) = (Event::parse(&raw), self.filter.is_strict());
        if event.name == Some(b"endpoint") {
            return Err(Refusal::failed(http::StatusCode::BAD_GATEWAY, OLD_TRANSPORT));
        }
        if self.filter.asked_for_list() && raw.len() > limit {
            return Err(self.filter.failed(Failure::too_large(limit)));
        }
        let mut changed = strict && event.foreign;
        self.withheld |= changed;
        self.resumable |= event.id.is_some();
        if let Some(id) = event.id.as_mut().filter(|_| self.filter.context.route.is_merged()) {
            let own = &*self.last_id.insert(String::from_utf8_lossy(id).into_owned());
            let routed = RoutedId(self.filter.affinity.clone(), (own, self.merged));
            (*id, changed) = (self.filter.context.seal(Purpose::Event, &routed).into_bytes().into(), true);
        }
        let mut piece: fn(Bytes) -> Piece = Piece::Whole;
        if let Some(data) = event.data.as_deref().filter(|data| !data.trim_ascii().is_empty()) {
            let replacement = match self.filter.message(data).await {
                Ok(Filtered::Same) => None,
                Ok(Filtered::Changed(text)) => Some(Some(text)),
                Ok(Filtered::Dropped) => Some(None),
                Ok(Filtered::Acknowledgement(text)) => {
                    piece = Piece::Acknowledgement;
                    text.map(Some)
                }
                Err(Fault::Refused(refusal)) if self.filter.awaited.is_some() => return Err(refusal),
                Err(Fault::Refused(refusal)) => Some(Some(refusal.to_json(None))),
                // Some servers send pings as events with a line of text.
                Err(Fault::Unreadable(error))
                    if self.filter.asked_for_list() && event.name.is_none_or(|it| it == b"message") =>
                {
                    return Err(self.filter.failed(error.into()));
                }
                Err(Fault::Unreadable(_)) if strict => {
                    self.withheld = true;
                    Some(None)
                }
                Err(Fault::Unreadable(error)) => {
                    let passed = Guard::new(self.filter.is_private()).pass(Bytes::copy_from_slice(data));
                    let passed = passed.map_err(|_| self.filter.failed(error.into()))?;
                    // The unreadable event may have been the reply, so the client is no longer owed one.
                    self.filter.awaited.take_if(|_| event.name.is_none_or(|it| it == b"message"));
                    (passed != data).then(|| Some(String::from_utf8_lossy(&passed).into_owned()))
                }
            };
            if let Some(data) = replacement {
                (event.data, changed) = (data.map(|text| text.into_bytes().into()), true);
            }
        }
        let bytes = if changed { event.write() } else { raw.clone() };
        Ok((!changed || bytes.len() > 1).then(|| piece(bytes)))
    }

    /// The backend has ended the stream. A client that has no reply, and no way to get one, must not be left waiting.
    fn end(&mut self) -> Option<io::Result<Piece>> {
        self.state = State::Ended;
        if self.spilling.is_some() {
            return Some(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        let listening = self.filter.asked == Asked::Message(Method::Listen);
        if self.filter.awaited.is_none() || listening || self.can_be_resumed() {
            return None;
        }
        self.end_with(self.filter.failed(Failure::Unreadable("its stream ended without a readable reply".into())))
    }

    fn can_be_resumed(&self) -> bool {
        self.resumable && !self.withheld
    }

    fn end_with(&mut self, refusal: Refusal) -> Option<io::Result<Piece>> {
        self.state = State::Ended;
        let error = refusal.with_request_id(self.filter.awaited.as_deref()).to_json(None);
        (!self.merged).then(|| Ok(Piece::Whole(sse::message(&error))))
    }
}
