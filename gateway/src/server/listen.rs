//! Listening. One thread accepts connections and hands them to the workers in turn. A connection stays on its worker.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use tokio::{
    net::{TcpListener, TcpStream},
    runtime::{self, Handle},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::connection;
use crate::{
    base::may_warn,
    context::GatewayState,
    net::{client, socket},
};

/// Starts a thread with a runtime of its own, which runs until `halt` is cancelled.
pub fn spawn_runtime(name: String, halt: &CancellationToken) -> io::Result<Handle> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
    let (handle, halt) = (runtime.handle().clone(), halt.clone());
    std::thread::Builder::new().name(name).stack_size(8 << 20).spawn(move || {
        runtime.block_on(async {
            while tokio::time::timeout(Duration::from_secs(1), halt.cancelled()).await.is_err() {
                client::sweep();
            }
        });
        runtime.shutdown_background();
    })?;
    Ok(handle)
}

/// A connection on its way to a worker. It counts as open from here on.
pub struct Accepted {
    stream: std::net::TcpStream,
    source: IpAddr,
    _slot: OwnedSemaphorePermit,
    _tracked: tokio_util::task::task_tracker::TaskTrackerToken,
}

pub async fn accept(
    gateway: Arc<GatewayState>,
    listener: TcpListener,
    workers: Vec<mpsc::UnboundedSender<Accepted>>,
    open: TaskTracker,
) {
    let slots = Arc::new(Semaphore::new(gateway.options.limits.max_connections));
    for worker in workers.iter().cycle() {
        if slots.available_permits() == 0 && may_warn() {
            tracing::warn!("--max-connections is reached; new connections wait");
        }
        let Ok(slot) = slots.clone().acquire_owned().await else { return };
        let (stream, peer) = next_connection(&listener).await;
        socket::tune(&stream);
        if let Ok(stream) = stream.into_std() {
            worker
                .send(Accepted { stream, source: peer.ip().to_canonical(), _slot: slot, _tracked: open.token() })
                .ok();
        }
    }
}

pub async fn next_connection(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

pub async fn work(gateway: Arc<GatewayState>, tls: Option<TlsAcceptor>, mut inbox: mpsc::UnboundedReceiver<Accepted>) {
    // Each worker has its own cancellation token, because waiting on one takes its lock.
    let worker = Arc::new((connection::builder(&gateway.options.limits), gateway.draining.child_token(), gateway, tls));
    while let Some(accepted) = inbox.recv().await {
        let worker = worker.clone();
        tokio::spawn(async move {
            let (builder, draining, gateway, tls) = &*worker;
            let Accepted { stream, source, _slot, _tracked } = accepted;
            let Ok(stream) = TcpStream::from_std(stream) else { return };
            gateway.metrics.connections.inc();
            match tls {
                None => Box::pin(connection::serve(gateway, builder, draining, stream, source)).await,
                Some(tls) => {
                    let handshake =
                        Box::pin(tokio::time::timeout(gateway.options.limits.header_timeout, tls.accept(stream)));
                    if let Ok(Ok(stream)) = handshake.await.map(|done| done.map(Box::new)) {
                        Box::pin(connection::serve(gateway, builder, draining, stream, source)).await;
                    }
                }
            }
            gateway.metrics.connections.dec();
        });
    }
}
