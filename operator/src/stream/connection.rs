//! One gateway's stream, from its hello to its end.
//!
//! The operator waits for each answer before it sends again. So a slow gateway skips versions, and no queue grows.

use std::{convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::StreamExt;
use mcpgate_policy::{
    config::StateSealing,
    stream::{self, Features, FromGateway, FromOperator, Greeting},
};
use serde::de::DeserializeOwned;
use tokio::{
    io::AsyncWriteExt,
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::server::TlsStream;
use tokio_util::codec::{FramedRead, LinesCodec, LinesCodecError};

use super::{
    authenticate::{Refusal, authenticate},
    fleet::Gateway,
    hub::{CurrentTerm, Hub, Version},
};
use crate::{context::Context, listen, retry::jittered};

const HELLO_LIMIT: Duration = Duration::from_secs(5);
const MAX_MESSAGE_BYTES: usize = 16 << 10;
/// A large update gets more time to be sent and applied.
const SLOWEST_BYTES_PER_SECOND: usize = 100_000;
/// A stream ends by this age, so that a token is reviewed again and a revoked one stops working.
const MAX_AGE: Duration = Duration::from_secs(60 * 60);
/// How long a gateway's first update may wait for the others to stop sealing request states.
const UNSEAL_LIMIT: Duration = Duration::from_secs(2);

pub async fn serve(context: Arc<Context>, term: CurrentTerm, socket: TcpStream) {
    let Ok(peer) = socket.peer_addr() else { return };
    if let Err(error) = admit(&context, &term, socket, peer).await {
        tracing::debug!(%peer, %error, "a connection ended before it was admitted");
    }
}

async fn admit(context: &Context, term: &CurrentTerm, socket: TcpStream, peer: SocketAddr) -> io::Result<()> {
    let tls = listen::handshake(context, socket).await?;
    let mut connection = Connection(FramedRead::new(tls, LinesCodec::new_with_max_length(MAX_MESSAGE_BYTES)));
    let hello = timeout(HELLO_LIMIT, connection.receive::<Greeting>()).await?;
    let mut term = term.subscribe();
    let Some(hub) = term.borrow_and_update().clone().filter(|hub| hub.serial() > 0) else {
        return connection.close(&FromOperator::Standby).await;
    };
    let outcome = match hello {
        Ok(hello) => timeout(HELLO_LIMIT, authenticate(context, &hello)).await.unwrap_or(Err(Refusal::Unreviewed)),
        Err(_) => Err(Refusal::Malformed),
    };
    let gateway = match outcome {
        Ok(gateway) => gateway,
        Err(refusal) => {
            tracing::warn!(%peer, reason = %refusal, "refused a client of the config stream");
            context.metrics.refusals.get_or_create(&[("reason", refusal.label())]).inc();
            return connection.close(&FromOperator::Refused(refusal.to_string())).await;
        }
    };

    let (passes_plain_states, serving) = (gateway.passes_plain_states(), gateway.serving);
    let registration = Registration::join(&hub, gateway);
    let lacks = Features::ALL.without(registration.features | Features::store()).names().join(",");
    let lacks = (!lacks.is_empty()).then_some(lacks);
    tracing::info!(gateway = registration.name, %peer, lacks, "a gateway connected");
    if passes_plain_states {
        timeout(UNSEAL_LIMIT, sealing_is_off(&hub, serving)).await.ok();
    }
    let reason = tokio::select! {
        biased;
        _ = term.changed() => "this replica no longer leads".into(),
        () = sleep(jittered(MAX_AGE)) => "its token is due for review".into(),
        Err(error) = send_updates(context, &registration, &mut connection) => error.to_string(),
    };
    tracing::info!(gateway = registration.name, reason, "a gateway's stream ended");
    Ok(())
}

/// Waits for the reconciler to turn sealing off. A gateway that is about to start serving also waits for the others to
/// hear of it, because it could not open the states that they would seal meanwhile.
async fn sealing_is_off(hub: &Hub, serving: bool) {
    let is_off = || match serving {
        true => hub.latest().is_some_and(|version| version.request_state() == StateSealing::Off),
        false => hub.has_delivered_sealing(StateSealing::Off),
    };
    while !is_off() {
        sleep(Duration::from_millis(20)).await;
    }
}

/// Sends each new version, and pings in between.
async fn send_updates(
    context: &Context,
    registration: &Registration<'_>,
    connection: &mut Connection,
) -> io::Result<Infallible> {
    let mut versions = registration.hub.latest.subscribe();
    versions.mark_changed();
    let mut acked: Option<Arc<Version>> = None;
    loop {
        tokio::select! {
            _ = versions.changed() => {}
            unasked = connection.receive::<FromGateway>() => return Err(unasked.err().unwrap_or_else(out_of_turn)),
            () = sleep(stream::PING_INTERVAL) => {
                connection.exchange(&stream::encode(&FromOperator::Ping)?).await?;
                continue;
            }
        }
        let Some(version) = versions.borrow_and_update().clone() else { continue };
        let update = version.update_from(acked.as_deref(), registration.features)?;
        context.metrics.sent_bytes.inc_by(update.len() as u64);
        match connection.exchange(&update).await? {
            FromGateway::Ack => {
                registration.answer(Some(version.serial));
                acked = Some(version);
            }
            FromGateway::Reject(reason) => {
                tracing::error!(gateway = registration.name, reason, "a gateway rejected the config");
                context.metrics.rejections.inc();
                registration.answer(None);
            }
            FromGateway::Pong => return Err(out_of_turn()),
        }
    }
}

fn out_of_turn() -> io::Error {
    io::Error::other("the gateway spoke out of turn")
}

/// A stream's entry in the fleet. Dropping it removes the entry.
struct Registration<'a> {
    hub: &'a Hub,
    stream: u64,
    name: String,
    features: Features,
}

impl<'a> Registration<'a> {
    fn join(hub: &'a Hub, gateway: Gateway) -> Self {
        Self { hub, name: gateway.name.clone(), features: gateway.features, stream: hub.fleet.lock().connect(gateway) }
    }

    fn answer(&self, acked: Option<u64>) {
        self.hub.fleet.lock().answer(self.stream, acked);
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        self.hub.fleet.lock().disconnect(self.stream);
    }
}

struct Connection(FramedRead<TlsStream<TcpStream>, LinesCodec>);

impl Connection {
    async fn receive<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let line = match self.0.next().await {
            Some(Ok(line)) => line,
            Some(Err(too_long @ LinesCodecError::MaxLineLengthExceeded)) => return Err(io::Error::other(too_long)),
            Some(Err(LinesCodecError::Io(_))) | None => return Err(io::Error::other("the connection closed")),
        };
        // serde's message is dropped, because it may quote a token.
        serde_json::from_str(&line).map_err(|_| io::Error::other("the gateway sent an unreadable message"))
    }

    async fn exchange(&mut self, message: &[u8]) -> io::Result<FromGateway> {
        let round_trip = async {
            self.0.get_mut().write_all(message).await?;
            self.0.get_mut().flush().await?;
            self.receive().await
        };
        let allowance = Duration::from_secs((message.len() / SLOWEST_BYTES_PER_SECOND) as u64);
        timeout(stream::SILENCE_LIMIT + allowance, round_trip).await?
    }

    async fn close(mut self, last: &FromOperator) -> io::Result<()> {
        let closing = async {
            self.0.get_mut().write_all(&stream::encode(last)?).await?;
            self.0.get_mut().shutdown().await
        };
        timeout(HELLO_LIMIT, closing).await?
    }
}
