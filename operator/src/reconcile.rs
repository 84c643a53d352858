//! A leader's main loop: take in changes, compile, publish, report.

use std::{convert::Infallible, sync::Arc, time::Duration};

use mcpgate_policy::Compiled;
use tokio::{
    sync::watch,
    task::block_in_place,
    time::{Instant, MissedTickBehavior, interval},
};

use crate::{
    context::Context,
    sealing::Sealing,
    session_keys::Stored,
    status::{self, Reporter},
    store::Store,
    stream::Hub,
    watch::{Source, Watches},
};

/// How often statuses are compared with what gateways have acknowledged. Publishing never waits for this.
const REPORT_INTERVAL: Duration = Duration::from_millis(100);
const MAX_BATCH: usize = 256;

pub async fn run(
    context: Arc<Context>,
    hub: Arc<Hub>,
    mut watches: Watches,
    session_keys: watch::Receiver<Option<Stored>>,
) -> Infallible {
    let mut store = Store::new(Source::required(&context.options));
    let mut reporter = Reporter::new(context.clone());
    let mut compiled = Compiled::default();
    let mut published_keys = Vec::new();
    let mut sealing = None;
    let grace = Duration::from_secs(context.options.request_state_grace_seconds.into());
    let mut batch = Vec::new();
    let mut ticks = interval(REPORT_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        let report = tokio::select! {
            1.. = watches.changes.recv_many(&mut batch, MAX_BATCH) => false,
            _ = ticks.tick() => true,
        };
        if !batch.is_empty() {
            block_in_place(|| batch.drain(..).for_each(|change| store.apply(change)));
            if context.options.minimal_rbac {
                for source in watches.set_optional(store.optional_sources(&context.options.namespace)) {
                    store.expect_source(source);
                }
            }
            let serial = hub.serial();
            let mut fleet = hub.fleet.lock();
            fleet.set_pods(store.gateway_pods());
            fleet.set_pods_current(store.knows_gateway_pods(), serial);
            reporter.invalidate();
        }

        let Some(Stored { keys, request_state }) = session_keys.borrow().clone() else { continue };
        let sealing = sealing.get_or_insert_with(|| Sealing::new(request_state, grace, Instant::now()));
        let plain_states = hub.fleet.lock().take_plain_states();
        let request_state = sealing.advance(Instant::now(), plain_states, |step| hub.has_delivered_sealing(step));
        // This step does not depend on any watch, so it goes out with the last config even while one is failing.
        if hub.serial() > 0 && compiled.config.request_state != request_state {
            compiled.config.request_state = request_state;
            if let Err(error) = block_in_place(|| hub.publish(compiled.config.clone())) {
                tracing::error!(%error, "cannot encode the config");
            }
            context.metrics.config_versions.inc();
        }
        if !store.can_publish() {
            continue;
        }
        if store.has_secrets_due() {
            store.fetch_secrets(&context).await;
        }
        if store.is_dirty() || keys != published_keys {
            let mut started = Instant::now();
            let amended = keys == published_keys && block_in_place(|| store.amend(&mut compiled, &context.environment));
            if !amended {
                // Gateways may have a Secret from the last leader, so a term must not start by reporting it missing.
                if !store.fetch_secrets(&context).await && hub.serial() == 0 {
                    continue;
                }
                started = Instant::now();
                compiled = block_in_place(|| store.compile(&context.environment));
                compiled.config.session_keys = keys.clone();
                compiled.config.request_state = request_state;
            }
            context.metrics.compile_duration.observe(started.elapsed().as_secs_f64());
            reporter.invalidate();
            match block_in_place(|| publish(&context, &hub, &mut store, &compiled, amended)) {
                Ok(()) => published_keys = keys,
                Err(error) => {
                    tracing::error!(%error, "cannot encode the config");
                    published_keys.clear();
                    continue;
                }
            }
        }
        if report {
            reporter.report(&mut store, &hub);
        }
    }
}

fn publish(
    context: &Context,
    hub: &Hub,
    store: &mut Store,
    compiled: &Compiled,
    amended: bool,
) -> serde_json::Result<()> {
    let update = hub.publish(compiled.config.clone())?;
    context.metrics.config_versions.inc_by(update.is_some().into());
    if let Some(version) = hub.latest() {
        status::assess(store, compiled, amended, update.as_ref(), &version);
    }
    Ok(())
}
