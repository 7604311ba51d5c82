//! Upkeep that is too slow for the timers' thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

/// One job, which runs on a thread that ends when the job is done.
///
/// Shared with the cache crates. It is not part of the stable interface.
#[derive(Debug, Default)]
pub struct BackgroundJob {
    /// The requests that no finished run has seen. There is a thread while this is above zero.
    requests: Arc<AtomicUsize>,
}

impl BackgroundJob {
    /// Has a run of `work`, which is the same in every request, begin after this call. Runs do not
    /// overlap, and one serves all the requests before it.
    ///
    /// If the system refuses a thread, the work waits for the next request.
    pub fn request(&self, thread_name: &str, work: impl Fn() + Send + 'static) {
        if self.requests.fetch_add(1, SeqCst) > 0 {
            return;
        }
        let requests = self.requests.clone();
        let serve = move || {
            loop {
                let seen = requests.load(SeqCst);
                work();
                if requests.fetch_sub(seen, SeqCst) == seen {
                    return;
                }
            }
        };
        // With room for the NUL, the name need not grow in place: see `heap.rs`.
        let name = String::with_capacity(thread_name.len() + 1) + thread_name;
        if thread::Builder::new().name(name).spawn(serve).is_err() {
            self.requests.store(0, SeqCst);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn requests_during_a_run_bring_one_more_run() {
        let (job, owner) = (BackgroundJob::default(), Arc::new(Barrier::new(2)));
        let request = || {
            let owner = owner.clone();
            job.request("test", move || (0..2).for_each(|_| _ = owner.wait()));
        };
        request();
        owner.wait();
        (0..3).for_each(|_| request());
        owner.wait();
        owner.wait();
        assert_eq!(job.requests.load(SeqCst), 3);
        owner.wait();
        while Arc::strong_count(&owner) > 1 {
            thread::yield_now();
        }
        assert_eq!(job.requests.load(SeqCst), 0);
    }
}
