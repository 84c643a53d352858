//! One client connection, and the watchdog that closes it when the client is too slow or has gone quiet.

use std::{
    convert::Infallible,
    io,
    net::IpAddr,
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Request, Version, header};
use http_body::{Frame, SizeHint};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::CancellationToken;

use crate::{Limits, body::Body, gateway::Shared, pipeline};

const MAX_HTTP2_STREAMS: u32 = 256;

pub fn builder(limits: &Limits) -> auto::Builder<TokioExecutor> {
    // Well above the limit, so that a head that is over it can be read, and refused with a message.
    let head = (4 * limits.max_header_bytes).max(256 << 10);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(head).header_read_timeout(None);
    builder
        .http2()
        .max_header_list_size(head as u32)
        .max_concurrent_streams(MAX_HTTP2_STREAMS)
        .max_send_buf_size(64 << 10);
    builder
}

pub async fn serve(
    shared: &Arc<Shared>,
    builder: &auto::Builder<TokioExecutor>,
    draining: &CancellationToken,
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    source: IpAddr,
) {
    let activity = Arc::new(Activity { awaits_head: true.into(), ..Activity::default() });
    let service = service_fn(|request: Request<Incoming>| {
        let (shared, http1) = (shared.clone(), request.version() < Version::HTTP_2);
        let busy = Busy::new(&activity, http1);
        // Boxed, so that an idle connection does not keep room for a request.
        Box::pin(async move {
            let request = request.map(|incoming| Body::Incoming(incoming, None));
            let mut response = pipeline::handle(shared.clone(), request, source).await;
            *response.version_mut() = Version::default();
            // Clients move to another replica between requests, instead of racing the close.
            if http1 && shared.stopping.load(Relaxed) {
                response.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response.map(|body| Counted { body, _busy: busy }))
        })
    });
    let mut connection =
        pin!(builder.serve_connection(TokioIo::new(Watched { stream, activity: activity.clone() }), service));
    let mut watchdog = Watchdog::new(&shared.options.limits);
    let mut tick = pin!(tokio::time::sleep(watchdog.period));
    let mut drain = pin!(draining.cancelled());
    let mut closing = false;
    loop {
        let verdict = tokio::select! {
            biased;
            _ = &mut connection => return,
            () = &mut drain, if !closing => Verdict::CloseGracefully,
            () = &mut tick => {
                tick.as_mut().reset(tokio::time::Instant::now() + watchdog.period);
                watchdog.check(&activity)
            }
        };
        match verdict {
            Verdict::Keep => {}
            Verdict::Cut => return,
            Verdict::CloseGracefully if closing => return,
            Verdict::CloseGracefully => {
                closing = true;
                connection.as_mut().graceful_shutdown();
            }
        }
    }
}

/// What the connection has been doing. The watchdog looks now and then, so that a request sets no timer.
#[derive(Default)]
struct Activity {
    started: AtomicUsize,
    finished: AtomicUsize,
    /// Bytes have come, but no request yet.
    awaits_head: AtomicBool,
    /// HTTP/2 has traffic that belongs to no request.
    http2: AtomicBool,
    /// Set while a write cannot go on, to a number that tells this stall from earlier ones.
    stall: AtomicUsize,
    writes: AtomicUsize,
}

impl Activity {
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

enum Verdict {
    Keep,
    CloseGracefully,
    Cut,
}

struct Watchdog {
    limits: Limits,
    period: Duration,
    /// The state at the last look, and how long it has lasted.
    seen: (usize, usize, bool, usize),
    lasted: Duration,
}

impl Watchdog {
    fn new(limits: &Limits) -> Self {
        let period = limits.header_timeout.min(limits.write_timeout).min(limits.idle_timeout) / 2;
        Self { limits: *limits, period, seen: (0, 0, true, 0), lasted: Duration::ZERO }
    }

    fn check(&mut self, activity: &Activity) -> Verdict {
        let (awaits_head, stall) = (activity.awaits_head.load(Relaxed), activity.stall.load(Relaxed));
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
struct Busy(Arc<Activity>);

impl Busy {
    fn new(activity: &Arc<Activity>, http1: bool) -> Self {
        activity.started.fetch_add(1, Relaxed);
        activity.awaits_head.store(false, Relaxed);
        activity.http2.store(!http1, Relaxed);
        Self(activity.clone())
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.finished.fetch_add(1, Relaxed);
    }
}

struct Counted {
    body: Body,
    _busy: Busy,
}

impl http_body::Body for Counted {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        Pin::new(&mut self.body).poll_frame(context)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

struct Watched<S> {
    stream: S,
    activity: Arc<Activity>,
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
