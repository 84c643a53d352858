//! Reading a body within the memory budget. Room is reserved before the bytes are read, and given back when they are freed.

use std::{io, time::Duration};

use bytes::Bytes;
use http::Version;
use http_body::Body as _;

use super::RequestContext;
use crate::{
    base::budget::{Charge, Exhausted, SMALL_BYTES},
    net::body::{Body, Buffered},
};

/// A buffer is charged this many times, because the gateway may hold an edited copy beside it.
const COPIES: usize = 2;
/// The room that is reserved for a large body of unknown length. Beyond it, the reservation doubles.
const LARGE_STEP: usize = 4 << 20;

pub enum ReadError {
    Broken(io::Error),
    Exhausted,
}

/// Room in the budget for one buffer.
pub struct Reservation {
    /// A buffer up to this size is not counted: it is no larger than what the request takes anyway.
    free_bytes: usize,
    wait: Duration,
    /// The size of buffer that there is room for.
    room: usize,
    charge: Option<Charge>,
}

impl Reservation {
    /// For a client's body.
    pub fn for_request(context: &RequestContext) -> Self {
        // An HTTP/2 request that waited would use up its connection's window, and so stall the other requests on it.
        let wait = if context.inbound.head.version < Version::HTTP_2 { 10 } else { 0 };
        Self::new(8 << 10, wait)
    }

    /// For a backend's answer. The wait is short, because it counts towards the backend's timeout.
    pub fn for_reply() -> Self {
        Self::new(64 << 10, 2)
    }

    fn new(free_bytes: usize, wait_seconds: u64) -> Self {
        Self { free_bytes, wait: Duration::from_secs(wait_seconds), room: free_bytes, charge: None }
    }

    /// Like [`Body::read_on`], within the budget.
    pub async fn read(
        &mut self,
        context: &RequestContext,
        body: &mut Body,
        mut bytes: Bytes,
        limit: usize,
    ) -> Result<Buffered, ReadError> {
        loop {
            let room = match body.size_hint().exact() {
                Some(rest) => bytes.len().saturating_add(rest.try_into().unwrap_or(usize::MAX)),
                None => self.step(bytes.len()),
            };
            self.reserve(context, room.min(limit)).await.map_err(|Exhausted| ReadError::Exhausted)?;
            let buffered = body.read_on(bytes, room.min(limit)).await.map_err(ReadError::Broken)?;
            if buffered.whole || buffered.bytes.len() > limit {
                self.shrink_to(buffered.bytes.len());
                return Ok(buffered);
            }
            bytes = buffered.bytes;
        }
    }

    /// Makes room for a buffer that has reached this length and may grow further.
    pub async fn grow(&mut self, context: &RequestContext, length: usize) -> Result<(), Exhausted> {
        self.reserve(context, self.step(length)).await
    }

    /// Makes room for a buffer of this length.
    pub async fn reserve(&mut self, context: &RequestContext, length: usize) -> Result<(), Exhausted> {
        if length > self.room {
            let account = context.inbound.account.get_or_init(|| context.gateway().budget.account(&payer(context)));
            let charge = self.charge.get_or_insert_with(|| account.charge());
            Box::pin(charge.raise_to(length.saturating_mul(COPIES), self.wait)).await?;
            self.room = length;
        }
        Ok(())
    }

    pub fn shrink_to(&mut self, length: usize) {
        if let Some(charge) = self.charge.as_mut().filter(|_| length < self.room) {
            charge.lower_to(length * COPIES);
            self.room = length.max(self.free_bytes);
        }
    }

    /// Holds the room until the request is over, or its stream has closed.
    pub fn keep(self) {
        self.charge.into_iter().for_each(Charge::keep);
    }

    /// Holds the room for as long as the bytes are held, such as while a slow client reads them.
    pub fn attach(reservations: impl IntoIterator<Item = Self>, bytes: Bytes) -> Bytes {
        let charges: Vec<_> = reservations.into_iter().filter_map(|reservation| reservation.charge).collect();
        if charges.is_empty() { bytes } else { Bytes::from_owner(Charged { bytes, _charges: charges }) }
    }

    fn step(&self, length: usize) -> usize {
        let mut steps = [self.room, SMALL_BYTES / COPIES, LARGE_STEP].into_iter();
        steps.find(|step| length <= *step).unwrap_or(length.saturating_mul(2))
    }
}

struct Charged {
    bytes: Bytes,
    _charges: Vec<Charge>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// Whose share of the budget a request uses. Anonymous callers are told apart by their address.
fn payer(context: &RequestContext) -> String {
    match context.identity.issuer {
        Some(issuer) => format!("{issuer} {}", context.identity.caller.subject().unwrap_or_default()),
        None => context.inbound.source.to_string(),
    }
}
