//! Keeps this replica's certificate current, and tells gateways and the API server to trust its CA.

mod generated;
mod publish;
mod server;
mod supplied;

use std::{convert::Infallible, sync::Arc, time::Duration};

use tokio::time::{sleep, timeout};

use crate::{
    api,
    context::Context,
    persist::{self, Error},
    retry::jittered,
};
use server::{Credentials, ServerCertificate};

const CHECK_INTERVAL: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

/// Every replica runs this. When two write at once, resource versions decide which write counts.
pub async fn maintain(context: Arc<Context>) -> Infallible {
    let (mut issued, mut last_warning) = (None, None);
    loop {
        let (pause, warning) = match timeout(CHECK_INTERVAL, refresh(&context, &mut issued)).await {
            Ok(Ok(None)) => (CHECK_INTERVAL, None),
            Ok(Ok(Some(error))) => (
                RETRY_INTERVAL,
                Some(("cannot keep the webhook's configuration current; going on without it", error.to_string())),
            ),
            Ok(Err(Error::Api(error))) if api::is_conflict(&error) => (RETRY_INTERVAL, None),
            Ok(Err(error)) => (RETRY_INTERVAL, Some(("cannot keep the certificates current", error.to_string()))),
            Err(_) => (RETRY_INTERVAL, None),
        };
        if let Some((message, error)) = warning.as_ref().filter(|_| warning != last_warning) {
            tracing::warn!(%error, "{message}");
        }
        last_warning = warning;
        sleep(jittered(pause)).await;
    }
}

/// What this replica's certificate was made from.
struct Issued {
    source: String,
    renew_at: u64,
}

/// Returns why the webhook's configuration is out of reach, if it is. Gateways must get their config all the same.
async fn refresh(context: &Context, issued: &mut Option<Issued>) -> Result<Option<kube::Error>, Error> {
    let (options, now) = (&context.options, persist::now());
    // The operator's own CA changes its key only when someone deletes it, and then the old one must go at once.
    let (Credentials { trusted, server, source }, overlap) = match &options.ca_secret {
        Some(name) => (supplied::load(context, name, now).await?, options.ca_overlap_seconds.into()),
        None => {
            let ca = generated::load(context, now).await?;
            let server = ServerCertificate::issue(&ca.certificate, ca.key.expose(), &options.namespace, now)?;
            (Credentials { trusted: ca.certificate.clone(), server, source: ca.certificate }, 0)
        }
    };
    let config = server.into_config()?;
    let bundle = publish::to_gateways(context, &trusted, overlap, now).await?;
    let mut out_of_reach = None;
    if let Some(name) = &options.webhook_configuration {
        match publish::to_api_server(context, name, &bundle.pem).await {
            Err(error) if matches!(api::status_code(&error), Some(403 | 404)) => out_of_reach = Some(error),
            outcome => outcome?,
        }
    }
    // This comes last because it makes the replica ready, and a ready replica's webhook must be in effect.
    if issued.as_ref().is_none_or(|issued| bundle.is_settled && (issued.source != source || issued.renew_at <= now)) {
        context.tls.send_replace(Some(Arc::new(config)));
        *issued = Some(Issued { source, renew_at: now + server::LIFETIME / 2 });
        tracing::info!("issued this replica's certificate");
    }
    Ok(out_of_reach)
}
