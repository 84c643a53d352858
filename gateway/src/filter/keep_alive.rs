//! Comments on the event stream of a slow call. Ingresses cut a connection that is silent for a minute.

use std::{
    io,
    pin::Pin,
    task::{Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::time::Sleep;

use super::Piece;
use crate::sse;

const SILENCE: Duration = Duration::from_secs(15);

/// The bytes of the pieces, with a comment whenever the stream has been silent between two events for too long.
pub fn keep_alive(
    pieces: impl Stream<Item = io::Result<Piece>> + Send + 'static,
) -> impl Stream<Item = io::Result<Bytes>> {
    let (mut pieces, mut inside_event) = (pieces.boxed(), false);
    // Set only once the stream has to wait, so that a quick answer costs no timer.
    let mut timer: Option<Pin<Box<Sleep>>> = None;
    futures_util::stream::poll_fn(move |context| {
        let next = match pieces.poll_next_unpin(context) {
            Poll::Ready(piece) => {
                inside_event = matches!(piece, Some(Ok(Piece::Part(_))));
                piece.map(|piece| piece.map(Piece::into_bytes))
            }
            Poll::Pending if inside_event => return Poll::Pending,
            Poll::Pending => {
                ready!(timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(SILENCE))).as_mut().poll(context));
                Some(Ok(sse::COMMENT))
            }
        };
        timer = None;
        Poll::Ready(next)
    })
}
