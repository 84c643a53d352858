//! The memory budget (`--max-buffered-bytes`): what all requests together may hold, and each caller's share of it.
//!
//! A quarter of the budget is a pool for small requests, and the rest is a pool for large ones, so large requests cannot
//! hold up small ones. A request waits for a pool only while it holds nothing of it. So requests never wait for each other
//! in a circle.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A request that holds more than this is a large one.
pub const SMALL_BYTES: usize = 256 << 10;
/// One permit of a semaphore stands for this many bytes.
const UNIT: usize = 1024;

/// The budget had no room in time.
#[derive(Debug, PartialEq)]
pub struct Exhausted;

pub struct Budget {
    small: Pool,
    large: Pool,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let quarter = (bytes / UNIT / 4).max(4);
        Self { small: Pool::new(quarter, quarter / 4, quarter), large: Pool::new(3 * quarter, quarter, 2 * quarter) }
    }

    /// A new account, for one request of this caller.
    pub fn account(&self, caller: &str) -> Arc<Account> {
        let (small, large) = (self.small.quota(caller), self.large.quota(caller));
        Arc::new(Account { small, large, bytes: Mutex::new(0), growing: <_>::default() })
    }

    /// Forgets the callers that hold nothing.
    pub fn sweep(&self) {
        for pool in [&self.small, &self.large] {
            pool.shares.lock().retain(|_, share| share.strong_count() > 0);
        }
    }
}

struct Pool {
    all: Arc<Semaphore>,
    shares: Mutex<HashMap<Box<str>, Weak<Semaphore>>>,
    /// The units in a caller's share. A request that needs more takes the whole share.
    per_caller: usize,
    /// The most units that one request is charged, so that a request within the size limits can always run.
    per_request: usize,
}

impl Pool {
    fn new(units: usize, per_caller: usize, per_request: usize) -> Self {
        Self { all: Arc::new(Semaphore::new(units)), shares: <_>::default(), per_caller, per_request }
    }

    fn quota(&self, caller: &str) -> Quota {
        let mut shares = self.shares.lock();
        let share = shares.get(caller).and_then(Weak::upgrade).unwrap_or_else(|| {
            let share = Arc::new(Semaphore::new(self.per_caller));
            shares.insert(caller.into(), Arc::downgrade(&share));
            share
        });
        Quota([Holding::new(share, self.per_caller), Holding::new(self.all.clone(), self.per_request)])
    }
}

/// What one request holds of one pool. The caller's share is taken first, so a caller's backlog waits in its own queue.
struct Quota([Holding; 2]);

impl Quota {
    fn is_empty(&self) -> bool {
        self.0.iter().all(|holding| holding.units() == 0)
    }

    async fn raise_to(&self, bytes: usize, wait: Duration) -> Result<(), Exhausted> {
        let deadline = (self.is_empty() && !wait.is_zero()).then(|| tokio::time::Instant::now() + wait);
        for holding in &self.0 {
            holding.raise_to(bytes.div_ceil(UNIT), deadline).await?;
        }
        Ok(())
    }

    fn lower_to(&self, bytes: usize) {
        self.0.iter().for_each(|holding| holding.lower_to(bytes.div_ceil(UNIT)));
    }
}

/// The permits that one request holds of one semaphore.
struct Holding {
    semaphore: Arc<Semaphore>,
    most: usize,
    permits: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Holding {
    fn new(semaphore: Arc<Semaphore>, most: usize) -> Self {
        Self { semaphore, most, permits: Mutex::new(None) }
    }

    fn units(&self) -> usize {
        self.permits.lock().as_ref().map_or(0, OwnedSemaphorePermit::num_permits)
    }

    async fn raise_to(&self, units: usize, deadline: Option<tokio::time::Instant>) -> Result<(), Exhausted> {
        let more = u32::try_from(units.min(self.most).saturating_sub(self.units())).map_err(|_| Exhausted)?;
        let semaphore = self.semaphore.clone();
        let permits = match deadline {
            None => semaphore.try_acquire_many_owned(more).ok(),
            Some(deadline) => {
                tokio::time::timeout_at(deadline, semaphore.acquire_many_owned(more)).await.ok().and_then(Result::ok)
            }
        };
        let permits = permits.ok_or(Exhausted)?;
        match &mut *self.permits.lock() {
            Some(held) => held.merge(permits),
            nothing => *nothing = Some(permits),
        }
        Ok(())
    }

    fn lower_to(&self, units: usize) {
        if let Some(held) = &mut *self.permits.lock() {
            drop(held.split(held.num_permits().saturating_sub(units)));
        }
    }
}

/// All that one request holds. On a merged route it reads several answers at once.
pub struct Account {
    small: Quota,
    large: Quota,
    bytes: Mutex<usize>,
    /// Makes a request's charges grow one at a time.
    growing: tokio::sync::Mutex<()>,
}

impl Account {
    /// A charge of nothing, so far.
    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge { account: self.clone(), bytes: 0 }
    }

    async fn cover(&self, wait: Duration) -> Result<(), Exhausted> {
        let _turn = self.growing.lock().await;
        let bytes = *self.bytes.lock();
        if bytes <= SMALL_BYTES && self.large.is_empty() {
            let is_first = self.small.is_empty();
            match self.small.raise_to(bytes, wait).await {
                // It may not wait for the small pool again, but it may for the large one.
                Err(Exhausted) if !is_first => {}
                outcome => return outcome,
            }
        }
        self.large.raise_to(bytes, wait).await?;
        self.small.lower_to(0);
        Ok(())
    }
}

/// The part of an account that stands for one buffer. Dropping it gives the room back.
pub struct Charge {
    account: Arc<Account>,
    bytes: usize,
}

impl Charge {
    /// Raises the charge, waiting up to `wait` for room. A charge that could not be raised should be dropped.
    pub async fn raise_to(&mut self, bytes: usize, wait: Duration) -> Result<(), Exhausted> {
        if bytes <= self.bytes {
            return Ok(());
        }
        *self.account.bytes.lock() += bytes - std::mem::replace(&mut self.bytes, bytes);
        self.account.cover(wait).await
    }

    pub fn lower_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        let mut total = self.account.bytes.lock();
        (self.bytes, *total) = (self.bytes - freed, *total - freed);
        self.account.small.lower_to(*total);
        self.account.large.lower_to(*total);
    }

    /// Leaves the charge on the account until its request is over.
    pub fn keep(mut self) {
        self.bytes = 0;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.lower_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    async fn take(budget: &Budget, caller: &str, bytes: usize) -> Result<Charge, Exhausted> {
        let mut charge = budget.account(caller).charge();
        charge.raise_to(bytes, Duration::ZERO).await.map(|()| charge)
    }

    #[tokio::test]
    async fn a_caller_gets_a_share_and_small_requests_have_their_own_pool() {
        let (budget, mut held) = (Budget::new(16 * MIB), Vec::new());
        for caller in ["a", "b", "c"] {
            held.push(take(&budget, caller, 4 * MIB).await.unwrap());
            assert!(take(&budget, caller, MIB).await.is_err());
        }
        assert!(take(&budget, "d", MIB).await.is_err());
        for _ in 0..4 {
            held.push(take(&budget, "a", SMALL_BYTES).await.unwrap());
        }
        assert!(take(&budget, "a", 1).await.is_err() && take(&budget, "d", SMALL_BYTES).await.is_ok());
        held.clear();
        budget.sweep();
        assert_eq!((budget.small.all.available_permits(), budget.large.all.available_permits()), (4096, 12288));
        assert!(budget.large.shares.lock().is_empty());
    }

    #[tokio::test]
    async fn a_request_above_the_budget_runs_and_leaves_room_for_others() {
        let budget = Budget::new(16 * MIB);
        let _held = take(&budget, "a", 100 * MIB).await.unwrap();
        assert!(take(&budget, "b", 4 * MIB).await.is_ok() && take(&budget, "b", 5 * MIB).await.is_err());
    }

    #[tokio::test]
    async fn a_request_waits_for_room_but_not_while_it_holds_some() {
        let (budget, forever) = (Budget::new(16 * MIB), Duration::from_secs(3600));
        let mut first = take(&budget, "a", 3 * MIB).await.unwrap();
        let mut second = take(&budget, "a", MIB).await.unwrap();
        assert_eq!(second.raise_to(2 * MIB, forever).await, Err(Exhausted));
        drop(second);
        let mut third = budget.account("a").charge();
        let (raised, ()) = tokio::join!(third.raise_to(3 * MIB, forever), async { first.lower_to(MIB) });
        assert_eq!(raised, Ok(()));
    }
}
