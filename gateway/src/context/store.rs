//! Opening the store that the flags name.

use std::sync::Arc;

use async_trait::async_trait;
use mcpgate_policy::config::Secret;
use mcpgate_store::{Backend, Error, Key, Redis, RedisSettings, Store, Write};
use tokio::runtime::Handle;

use crate::{base::StoreOptions, telemetry::metrics::Metrics};

/// Nothing if the gateway is to have no store. A Redis that is down does not keep the gateway from starting.
pub fn open(options: &StoreOptions, metrics: &Arc<Metrics>, runtime: &Handle) -> Result<Option<Arc<Store>>, String> {
    let given = |value: &Option<Secret>| value.as_ref().map(|it| it.expose().to_owned()).filter(|it| !it.is_empty());
    let backend: Arc<dyn Backend> = match (given(&options.url), &options.memory) {
        (Some(url), _) => {
            let ca = options.ca_file.as_ref().map(|path| {
                std::fs::read(path).map_err(|error| format!("--store-ca-file {}: {error}", path.display()))
            });
            let settings = RedisSettings { url, password: given(&options.password), ca: ca.transpose()? };
            Arc::new(Redis::start(&settings, runtime).map_err(|error| format!("--store-url {error}"))?)
        }
        (None, Some(memory)) => memory.clone(),
        (None, None) => return Ok(None),
    };
    Ok(Some(Arc::new(Store::new(Arc::new(Counted { backend, metrics: metrics.clone() })))))
}

/// A backend whose operations show in the metrics.
struct Counted {
    backend: Arc<dyn Backend>,
    metrics: Arc<Metrics>,
}

impl Counted {
    fn count<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        self.metrics.store_operation(match &result {
            Ok(_) => "ok",
            Err(Error::Full { .. }) => "full",
            Err(_) => "error",
        });
        result
    }
}

#[async_trait]
impl Backend for Counted {
    async fn get(&self, key: &Key) -> Result<Option<Vec<u8>>, Error> {
        self.count(self.backend.get(key).await)
    }

    async fn swap(&self, key: &Key, expected: Option<&[u8]>, new: Option<Write<'_>>) -> Result<bool, Error> {
        self.count(self.backend.swap(key, expected, new).await)
    }
}
