//! Streams that stay open (GET and `subscriptions/listen`). They notify the client when a policy changes its lists.
//! They end cleanly when the token expires, the route is deleted or the gateway stops, so that the client can
//! reconnect.

use std::{io, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use http::StatusCode;
use tokio::time::Instant;

use super::{Piece, message::LIST_CHANGES};
use crate::{
    admission,
    base::{refusal::result_json, sse, unix_time},
    context::{RequestContext, authenticate},
    net::body::Body,
};

/// How often the token is checked again and a comment is sent. Proxies close what is silent for a minute.
const HEARTBEAT: Duration = Duration::from_secs(25);

pub struct OpenStream {
    context: RequestContext,
    source: BoxStream<'static, io::Result<Piece>>,
    /// The id of the `subscriptions/listen` request.
    subscription: Option<String>,
    list_changes: [bool; 3],
    /// Nothing may be sent before the acknowledgement.
    acknowledged: bool,
    inside_event: bool,
    /// A change came before the acknowledgement.
    change_owed: bool,
    heartbeat: Instant,
    ended: bool,
}

impl OpenStream {
    pub fn body(
        context: RequestContext,
        source: impl Stream<Item = io::Result<Piece>> + Send + 'static,
        subscription: Option<String>,
        list_changes: [bool; 3],
    ) -> Body {
        context.gateway().metrics.streams.inc();
        let (source, acknowledged) = (source.boxed(), subscription.is_none());
        let watch = Self {
            context,
            source,
            subscription,
            list_changes,
            acknowledged,
            inside_event: false,
            change_owed: false,
            heartbeat: Instant::now() + HEARTBEAT,
            ended: false,
        };
        let pieces =
            futures_util::stream::unfold(Box::new(watch), |mut watch| async { Some((watch.next().await?, watch)) });
        Body::stream(pieces)
    }

    async fn next(&mut self) -> Option<io::Result<Bytes>> {
        while !self.ended {
            let route = self.context.route.clone();
            let left = Duration::try_from_secs_f64((self.context.identity.expires - unix_time()).max(0.0));
            let wake = self.heartbeat.min(Instant::now() + left.unwrap_or(HEARTBEAT).min(HEARTBEAT));
            let (free, over) = (!self.inside_event, self.context.identity.has_lapsed());
            let mut bytes = tokio::select! {
                biased;
                () = std::future::ready(()), if free && over => self.close(),
                () = self.context.inbound.gateway.draining.cancelled(), if free => self.close(),
                () = route.replaced.cancelled(), if free => self.follow_route(),
                () = tokio::time::sleep_until(wake), if free => Box::pin(self.beat()).await,
                piece = self.source.next() => match piece? {
                    Ok(piece) => self.pass(piece),
                    Err(error) => return Some(Err(error)),
                },

            };
            if self.change_owed && self.acknowledged && !self.inside_event {
                self.change_owed = false;
                bytes = if self.ended { [self.changes(), bytes] } else { [bytes, self.changes()] }.concat().into();
            }
            if !bytes.is_empty() {
                return Some(Ok(bytes));
            }
        }
        None
    }

    /// Checks the token again, and returns a keep-alive comment. The stream stays open if the issuer cannot be reached.
    async fn beat(&mut self) -> Bytes {
        if Instant::now() < self.heartbeat {
            return Bytes::new();
        }
        self.heartbeat = Instant::now() + HEARTBEAT;
        match authenticate(&self.context.inbound, &self.context.route).await {
            Err(refusal) if refusal.0.status == StatusCode::UNAUTHORIZED => self.close(),
            _ => sse::COMMENT,
        }
    }

    fn pass(&mut self, piece: Piece) -> Bytes {
        // The token's signing key may have been withdrawn while the stream was waiting.
        if !self.inside_event && self.context.identity.has_lapsed() {
            return self.close();
        }
        self.inside_event = matches!(piece, Piece::Part(_));
        self.acknowledged |= matches!(piece, Piece::Acknowledgement(_));
        self.change_owed |= matches!(piece, Piece::ListsChanged);
        piece.into_bytes()
    }

    fn follow_route(&mut self) -> Bytes {
        let before = self.context.route.clone();
        let continues = self.context.refresh().is_some();
        let admitted = admission::http_rules(&self.context, "").is_ok();
        self.change_owed |= !continues || !self.context.route.has_lists_of(&before);
        if continues && admitted { Bytes::new() } else { self.close() }
    }

    fn changes(&self) -> Bytes {
        let params = self.meta().map(|meta| format!(r#","params":{{{meta}}}"#)).unwrap_or_default();
        let wanted = LIST_CHANGES.iter().zip(self.list_changes).filter(|(_, wanted)| *wanted);
        let notify = |list| {
            sse::message(&format!(r#"{{"jsonrpc":"2.0","method":"notifications/{list}/list_changed"{params}}}"#))
        };
        wanted.flat_map(|((_, list), _)| notify(list)).collect()
    }

    /// Ends the stream, with a final result for a subscription (2026-07-28, Subscriptions, "Graceful Closure").
    fn close(&mut self) -> Bytes {
        self.ended = true;
        let result = self.meta().map(|meta| format!(r#"{{"resultType":"complete",{meta}}}"#));
        result.map(|result| sse::message(&result_json(self.subscription.as_deref(), &result))).unwrap_or_default()
    }

    fn meta(&self) -> Option<String> {
        self.subscription.as_deref().map(subscription_meta)
    }
}

pub fn subscription_meta(id: &str) -> String {
    format!(r#""_meta":{{"io.modelcontextprotocol/subscriptionId":{id}}}"#)
}

impl Drop for OpenStream {
    fn drop(&mut self) {
        self.context.gateway().metrics.streams.dec();
    }
}
