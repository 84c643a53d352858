//! The caches of the layers above. Each is declared where it is used, so that this layer need not name them.

use std::{any::Any, sync::OnceLock};

use crate::base::Limits;

/// A cache of which a gateway has one. It is made on first use, and must bound its own size.
pub trait GatewayCache: Any + Send + Sync {
    fn new(limits: &Limits) -> Self;

    /// Frees what has expired. It is called every few seconds.
    fn sweep(&self) {}
}

/// A list that only grows, with one cache of each type. Reading it takes no lock.
#[derive(Default)]
pub struct Caches(OnceLock<Box<Node>>);

struct Node {
    cache: Box<dyn Any + Send + Sync>,
    sweep: fn(&dyn Any),
    rest: Caches,
}

impl Caches {
    pub fn get<T: GatewayCache>(&self, limits: &Limits) -> &T {
        let mut list = self;
        loop {
            let node = list.0.get_or_init(|| {
                let sweep = |cache: &dyn Any| cache.downcast_ref::<T>().into_iter().for_each(T::sweep);
                Box::new(Node { cache: Box::new(T::new(limits)), sweep, rest: Self::default() })
            });
            match node.cache.downcast_ref() {
                Some(cache) => return cache,
                None => list = &node.rest,
            }
        }
    }

    pub fn sweep(&self) {
        for node in std::iter::successors(self.0.get(), |node| node.rest.0.get()) {
            (node.sweep)(&*node.cache);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use super::*;

    struct Sweeps<const N: usize>(AtomicUsize);

    impl<const N: usize> GatewayCache for Sweeps<N> {
        fn new(_: &Limits) -> Self {
            Self(0.into())
        }

        fn sweep(&self) {
            self.0.fetch_add(1, Relaxed);
        }
    }

    #[test]
    fn each_type_has_one_cache_and_all_are_swept() {
        let (caches, limits) = (Caches::default(), crate::base::Options::default().limits);
        caches.get::<Sweeps<1>>(&limits);
        caches.sweep();
        caches.get::<Sweeps<2>>(&limits);
        caches.sweep();
        assert_eq!(
            (caches.get::<Sweeps<1>>(&limits).0.load(Relaxed), caches.get::<Sweeps<2>>(&limits).0.load(Relaxed)),
            (2, 1)
        );
    }
}
