//! The one body type that the gateway reads and answers with.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream::BoxStream};
use http_body::{Frame, SizeHint};
use hyper::body::Incoming;

use super::client::Lease;

const DISCARD_BYTES: usize = 64 << 20;
const DISCARD_TIME: Duration = Duration::from_secs(5);

pub enum Body {
    Whole(Bytes),
    /// From a peer. The lease gives a backend's connection back once all is read.
    Incoming(Incoming, Option<Lease>),
    Stream(BoxStream<'static, io::Result<Bytes>>),
}

impl Default for Body {
    fn default() -> Self {
        Self::Whole(Bytes::new())
    }
}

/// The start of a body.
pub struct Buffered {
    pub bytes: Bytes,
    /// Whether it is all there is, and within the limit.
    pub whole: bool,
}

impl Body {
    pub fn whole(bytes: impl Into<Bytes>) -> Self {
        Self::Whole(bytes.into())
    }

    pub fn stream(stream: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self::Stream(stream.boxed())
    }

    /// Reads to the end, or until more than `limit` bytes have come.
    pub async fn read(&mut self, limit: usize) -> io::Result<Buffered> {
        self.read_on(Bytes::new(), limit).await
    }

    /// Like [`read`](Self::read), after `first`.
    pub async fn read_on(&mut self, mut first: Bytes, limit: usize) -> io::Result<Buffered> {
        let mut joined = BytesMut::new();
        while first.len() + joined.len() <= limit {
            let Some(chunk) = self.next().await.transpose()? else { break };
            if first.is_empty() && joined.is_empty() {
                first = chunk;
                continue;
            }
            if joined.is_empty() {
                // A declared length is only a promise, so no more than the limit is set aside for it.
                let declared = http_body::Body::size_hint(self).lower().min(limit as u64) as usize;
                joined.reserve(first.len() + chunk.len() + declared);
                joined.extend_from_slice(&std::mem::take(&mut first));
            }
            joined.extend_from_slice(&chunk);
        }
        let bytes = if joined.is_empty() { first } else { joined.freeze() };
        Ok(Buffered { whole: bytes.len() <= limit, bytes })
    }

    /// Reads and drops the rest in the background, within limits. Closing a socket with unread data resets it, so a
    /// client would lose its answer, and a backend's connection could not be reused.
    pub fn discard(mut self) {
        if http_body::Body::is_end_stream(&self) {
            return;
        }
        tokio::spawn(tokio::time::timeout(DISCARD_TIME, async move {
            let mut left = DISCARD_BYTES;
            while let Some(rest) = self.next().await.and_then(|chunk| left.checked_sub(chunk.ok()?.len())) {
                left = rest;
            }
        }));
    }
}

impl Stream for Body {
    type Item = io::Result<Bytes>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        match self.get_mut() {
            Self::Whole(bytes) => Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes)))),
            Self::Stream(stream) => stream.poll_next_unpin(context),
            Self::Incoming(incoming, lease) => loop {
                use http_body::Body as _;
                let frame = ready!(Pin::new(&mut *incoming).poll_frame(context)).transpose();
                let frame = frame.map_err(io::Error::other)?;
                if (frame.is_none() || incoming.is_end_stream())
                    && let Some(lease) = lease.take()
                {
                    lease.release();
                }
                // Trailers are dropped, because nothing checks them.
                match frame.map(Frame::into_data) {
                    Some(Ok(data)) => return Poll::Ready(Some(Ok(data))),
                    Some(Err(_)) => {}
                    None => return Poll::Ready(None),
                }
            },
        }
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        self.poll_next(context).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) => bytes.is_empty(),
            Self::Incoming(incoming, _) => incoming.is_end_stream(),
            Self::Stream(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Incoming(incoming, _) => incoming.size_hint(),
            Self::Stream(_) => SizeHint::default(),
        }
    }
}
