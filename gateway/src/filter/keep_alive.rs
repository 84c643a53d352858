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
use crate::base::sse;

const SILENCE: Duration = Duration::from_secs(15);

/// The bytes of the pieces, with a comment whenever the stream has been silent between two events for too long.
pub fn keep_alive(
    pieces: impl Stream<Item = io::Result<Piece>> + Send + 'static,
) -> impl Stream<Item = io::Result<Bytes>> {
    with_comments(pieces, SILENCE)
}

fn with_comments(
    pieces: impl Stream<Item = io::Result<Piece>> + Send + 'static,
    silence: Duration,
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
                ready!(timer.get_or_insert_with(|| Box::pin(tokio::time::sleep(silence))).as_mut().poll(context));
                Some(Ok(sse::COMMENT))
            }
        };
        timer = None;
        Poll::Ready(next)
    })
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use tokio::{sync::mpsc, time::timeout};

    use super::*;

    const SHORT: Duration = Duration::from_millis(5);

    #[tokio::test]
    async fn comments_fill_each_silence_but_never_split_an_event() {
        let (sender, mut receiver) = mpsc::unbounded_channel();
        let pieces = futures_util::stream::poll_fn(move |context| receiver.poll_recv(context));
        let mut stream = pin!(with_comments(pieces, SHORT).map(Result::unwrap));
        for _ in 0..2 {
            assert_eq!(stream.next().await, Some(sse::COMMENT));
        }

        sender.send(Ok(Piece::Part("data: a".into()))).unwrap();
        assert_eq!(stream.next().await.unwrap(), "data: a");
        assert!(timeout(SHORT * 10, stream.next()).await.is_err());
        sender.send(Ok(Piece::Whole("b\n\n".into()))).unwrap();
        assert_eq!(stream.next().await.unwrap(), "b\n\n");
        assert_eq!(stream.next().await, Some(sse::COMMENT));

        drop(sender);
        assert_eq!(stream.next().await, None);
    }
}
