//! Idle connections. Each worker thread has its own, so a request takes no lock and never changes threads.

use std::{cell::RefCell, sync::Arc, time::Duration};

use bytes::Bytes;
use foldhash::HashMap;
use http_body_util::Full;
use hyper::client::conn::{http1, http2};
use tokio::time::Instant;

use super::Destination;

/// How long an idle HTTP/1.1 connection is kept. Node and uvicorn close theirs after five seconds, and a request that
/// is sent at that moment cannot be retried, because it may have run.
const HTTP1_IDLE: Duration = Duration::from_secs(4);
/// How long an idle HTTP/2 connection is kept. It can be longer, because the server says which requests it did not
/// process.
const HTTP2_IDLE: Duration = Duration::from_secs(60);
const MAX_IDLE: usize = 256;
/// Below the stream limit of common servers, so that open streams never make a call queue.
const MAX_HTTP2_STREAMS: usize = 64;

pub(super) enum Connection {
    Http1(http1::SendRequest<Full<Bytes>>),
    /// Shared: it stays in the pool while in use, and the `Arc` counts its streams.
    Http2(Arc<http2::SendRequest<Full<Bytes>>>),
}

struct Idle {
    connection: Connection,
    since: Instant,
}

impl Idle {
    fn usable(&self, now: Instant) -> bool {
        match &self.connection {
            Connection::Http1(sender) => !sender.is_closed() && now - self.since < HTTP1_IDLE,
            Connection::Http2(sender) => !sender.is_closed() && now - self.since < HTTP2_IDLE,
        }
    }
}

thread_local! {
    static IDLE: RefCell<HashMap<Arc<Destination>, Vec<Idle>>> = RefCell::default();
}

pub(super) fn take(destination: &Arc<Destination>) -> Option<Connection> {
    let now = Instant::now();
    IDLE.with_borrow_mut(|pool| {
        let idle = pool.get_mut(destination)?;
        for index in (0..idle.len()).rev() {
            let Some(entry) = idle.get_mut(index).filter(|entry| entry.usable(now)) else { continue };
            match &entry.connection {
                Connection::Http1(_) => return Some(idle.remove(index).connection),
                Connection::Http2(sender) if Arc::strong_count(sender) <= MAX_HTTP2_STREAMS => {
                    entry.since = now;
                    return Some(Connection::Http2(sender.clone()));
                }
                Connection::Http2(_) => {}
            }
        }
        None
    })
}

pub(super) fn put(destination: Arc<Destination>, connection: Connection) {
    IDLE.with_borrow_mut(|pool| {
        let idle = pool.entry(destination).or_default();
        if idle.len() < MAX_IDLE {
            idle.push(Idle { connection, since: Instant::now() });
        }
    });
}

/// Closes this thread's connections that have waited too long.
pub fn sweep() {
    let now = Instant::now();
    IDLE.with_borrow_mut(|pool| {
        pool.retain(|_, idle| {
            idle.retain(|idle| idle.usable(now));
            !idle.is_empty()
        });
    });
}

/// A connection that is in use. Dropped without a release, an HTTP/1.1 connection closes.
pub struct Lease {
    pub(super) destination: Arc<Destination>,
    pub(super) connection: Connection,
}

impl Lease {
    pub fn release(self) {
        if let Connection::Http1(_) = self.connection {
            put(self.destination, self.connection);
        }
    }
}
