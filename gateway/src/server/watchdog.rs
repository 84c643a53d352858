//! Closing a connection whose client is too slow, or has gone quiet.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::{base::Limits, net::body::Body};

/// On HTTP/2 a body is handed over in pieces of this size, so that it shows whether the client takes them.
pub const PIECE_BYTES: usize = 64 << 10;

/// What the connection has been doing. The watchdog looks now and then, so that a request sets no timer.
#[derive(Default)]
pub struct Activity {
    started: AtomicUsize,
    finished: AtomicUsize,
    /// Bytes have come, but no request yet.
    awaits_head: AtomicBool,
    /// HTTP/2 has traffic that belongs to no request.
    http2: AtomicBool,
    /// Set while a write cannot go on, to a number that tells this stall from earlier ones.
    stall: AtomicUsize,
    writes: AtomicUsize,
    /// HTTP/2 answers that wait for the client to open its window, and the pieces that all of them have handed over.
    blocked: AtomicUsize,
    pieces: AtomicUsize,
}

impl Activity {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { awaits_head: true.into(), ..Self::default() })
    }

    /// Zero unless the client holds writing up. The number changes when writing goes on.
    fn stall(&self) -> usize {
        // One unread answer must not end the others on its connection, which may be other callers'.
        let open = self.started.load(Relaxed) - self.finished.load(Relaxed);
        match self.stall.load(Relaxed) {
            0 if self.blocked.load(Relaxed) >= open.max(1) => self.pieces.load(Relaxed) + 1,
            socket => socket,
        }
    }

    fn is_busy(&self) -> bool {
        self.started.load(Relaxed) != self.finished.load(Relaxed)
    }

    fn wrote<T>(&self, poll: Poll<T>) -> Poll<T> {
        let writes = self.writes.load(Relaxed) + usize::from(poll.is_ready());
        self.writes.store(writes, Relaxed);
        self.stall.store(if poll.is_pending() { writes + 1 } else { 0 }, Relaxed);
        poll
    }
}

pub enum Verdict {
    Keep,
    CloseGracefully,
    Cut,
}

pub struct Watchdog {
    limits: Limits,
    pub period: Duration,
    /// The state at the last look, and how long it has lasted.
    seen: (usize, usize, bool, usize),
    lasted: Duration,
}

impl Watchdog {
    pub fn new(limits: &Limits) -> Self {
        let period = limits.header_timeout.min(limits.write_timeout).min(limits.idle_timeout) / 2;
        Self { limits: *limits, period, seen: (0, 0, true, 0), lasted: Duration::ZERO }
    }

    pub fn check(&mut self, activity: &Activity) -> Verdict {
        let (awaits_head, stall) = (activity.awaits_head.load(Relaxed), activity.stall());
        // While writes are stalled, new requests are no sign of life.
        let counts =
            if stall == 0 { (activity.started.load(Relaxed), activity.finished.load(Relaxed)) } else { (0, 0) };
        let state = (counts.0, counts.1, awaits_head, stall);
        self.lasted =
            if std::mem::replace(&mut self.seen, state) == state { self.lasted + self.period } else { Duration::ZERO };
        match () {
            () if stall != 0 && self.lasted >= self.limits.write_timeout => Verdict::Cut,
            () if stall != 0 || activity.is_busy() => Verdict::Keep,
            () if awaits_head && self.lasted >= self.limits.header_timeout => Verdict::Cut,
            () if self.lasted >= self.limits.idle_timeout => Verdict::CloseGracefully,
            () => Verdict::Keep,
        }
    }
}

/// A request, until the last byte of its answer.
pub struct Busy(Arc<Activity>);

impl Busy {
    pub fn new(activity: &Arc<Activity>, http1: bool) -> Self {
        activity.started.fetch_add(1, Relaxed);
        activity.awaits_head.store(false, Relaxed);
        activity.http2.store(!http1, Relaxed);
        Self(activity.clone())
    }

    pub fn answering(self, body: Body) -> Counted {
        let mut counted = Counted { body, busy: self, blocked: false };
        counted.set_blocked(true);
        counted
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.finished.fetch_add(1, Relaxed);
    }
}

pub struct Counted {
    body: Body,
    busy: Busy,
    /// It is the client's turn, not the backend's.
    blocked: bool,
}

impl Counted {
    fn set_blocked(&mut self, blocked: bool) {
        let activity = &self.busy.0;
        if activity.http2.load(Relaxed) {
            activity.pieces.fetch_add(usize::from(blocked), Relaxed);
            activity.blocked.fetch_add(usize::from(blocked), Relaxed);
            activity.blocked.fetch_sub(usize::from(std::mem::replace(&mut self.blocked, blocked)), Relaxed);
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.set_blocked(false);
    }
}

impl http_body::Body for Counted {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let http2 = self.busy.0.http2.load(Relaxed);
        let poll = match &mut self.body {
            Body::Whole(bytes) if http2 && bytes.len() > PIECE_BYTES => {
                Poll::Ready(Some(Ok(Frame::data(bytes.split_to(PIECE_BYTES)))))
            }
            body => Pin::new(body).poll_frame(context),
        };
        self.set_blocked(poll.is_ready());
        poll
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

pub struct Watched<S> {
    pub stream: S,
    pub activity: Arc<Activity>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let poll = Pin::new(&mut self.stream).poll_read(context, buffer);
        if poll.is_ready() && !self.activity.is_busy() && !self.activity.http2.load(Relaxed) {
            self.activity.awaits_head.store(true, Relaxed);
        }
        poll
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.activity.wrote(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let poll = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.activity.wrote(poll)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut self.stream).poll_flush(context) {
            Poll::Pending => self.activity.wrote(Poll::Pending),
            flushed if self.activity.stall.load(Relaxed) != 0 => self.activity.wrote(flushed),
            flushed => flushed,
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unread_answer_is_a_stall_only_when_its_connection_has_no_other_request() {
        let activity = Activity::new();
        let _unread = Busy::new(&activity, false).answering(Body::whole("text"));
        let waiting = Busy::new(&activity, false);
        assert_eq!(activity.stall(), 0);
        drop(waiting);
        assert_ne!(activity.stall(), 0);
    }
}
