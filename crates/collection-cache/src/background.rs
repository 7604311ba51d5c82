//! Upkeep that is too slow for the timers' thread.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::thread;

/// One job, which runs on a thread that ends when the job is done.
#[derive(Default)]
pub(crate) struct BackgroundJob {
    /// The requests that no finished run has seen. There is a thread while this is above zero.
    requests: Arc<AtomicUsize>,
}

impl BackgroundJob {
    /// Has a run of `work` begin after this call, unless its owner is gone by then. Runs do not
    /// overlap, and one serves all the requests before it.
    ///
    /// If the system refuses a thread, the work waits for the next request.
    pub(crate) fn request<T: Send + Sync + 'static>(
        &self,
        thread_name: &str,
        owner: Weak<T>,
        work: fn(&T),
    ) {
        if self.requests.fetch_add(1, SeqCst) > 0 {
            return;
        }
        let requests = self.requests.clone();
        let serve = move || {
            while let Some(owner) = owner.upgrade() {
                let seen = requests.load(SeqCst);
                work(&owner);
                if requests.fetch_sub(seen, SeqCst) == seen {
                    return;
                }
            }
        };
        let thread = thread::Builder::new().name(thread_name.to_owned());
        if thread.spawn(serve).is_err() {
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
        let begin_and_end = |it: &Barrier| (0..2).for_each(|_| _ = it.wait());
        let request = || job.request("test", Arc::downgrade(&owner), begin_and_end);
        request();
        owner.wait();
        (0..3).for_each(|_| request());
        owner.wait();
        owner.wait();
        assert_eq!(job.requests.load(SeqCst), 3);
        owner.wait();
        while Arc::weak_count(&owner) > 0 {
            thread::yield_now();
        }
        assert_eq!(job.requests.load(SeqCst), 0);
    }
}
