//! Why the store could not do what it was asked.

/// The messages hold no record and no password, so they may be logged.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    /// A write may or may not have happened.
    #[error("the store is unavailable: {0}")]
    Unavailable(String),
    #[error("the store's table `{table}` is at its limit of {capacity} bytes for this namespace")]
    Full { table: &'static str, capacity: usize },
    #[error("a record of {bytes} bytes is over the store's limit of {limit}")]
    TooLarge { bytes: usize, limit: usize },
    #[error("other requests keep changing the same record")]
    Contended,
    #[error("cannot encrypt: there is no session key yet, or the system gives no random numbers")]
    Sealing,
}

impl From<aws_lc_rs::error::Unspecified> for Error {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self::Sealing
    }
}
