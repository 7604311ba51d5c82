//! Puts a [`Remote`] together, and connects it.

use std::hash::Hash;
use std::sync::Arc;

use collection_cache::Cache;
use tokio::runtime::Handle;

use super::fetch_limit::FetchLimit;
use super::flight::SharedLoads;
use super::local_tier::LocalTier;
use super::pending::PendingInvalidations;
use super::retry;
use super::state::Remote;
use crate::Error;
use crate::net::{Access, Deployment, NetContext, Router};
use crate::settings::Settings;
use crate::stats::Counters;

/// How many fetches may run at once while Redis answers but grants no lease, unless
/// `fetch_during_outage` gives another number.
const UNCACHED_FETCHES: usize = 32;
/// A holder that has been forgotten costs one more wait, and a pause one look at its lock.
const REMEMBERED: usize = 100_000;

impl Remote {
    /// Checks the options, and connects in the background.
    pub fn start(
        settings: &Settings,
        counters: &Arc<Counters>,
        deployment: &Deployment,
        access: &Access,
    ) -> Result<Arc<Self>, Error> {
        let local_tier = (settings.local_limit).map(|_| LocalTier::new(settings, counters));
        let local_tier = local_tier.transpose()?.map(Arc::new);
        let (pending, due) = PendingInvalidations::new(settings, counters)?;
        let (pending, recovered) = (Arc::new(pending), Arc::default());
        let queue = Arc::clone(&pending);
        let context = Arc::new(NetContext {
            settings: settings.clone(),
            listener: local_tier.clone().map(|it| it as _),
            writes_lost: Box::new(move |lost| queue.writes_lost(lost)),
            counters: Arc::clone(counters),
            recovered: Arc::clone(&recovered),
        });
        let remote = Arc::new(Self {
            settings: settings.clone(),
            counters: Arc::clone(counters),
            router: Router::start(deployment, access, context)?,
            local_tier,
            pending,
            leased: SharedLoads::default(),
            watched: SharedLoads::default(),
            bypassing: SharedLoads::default(),
            holders: memory()?,
            unleased: SharedLoads::default(),
            uncached_fetches: FetchLimit::new(settings.outage_fetches.unwrap_or(UNCACHED_FETCHES)),
            refresh_pauses: memory()?,
            is_refused_leases: false.into(),
            runtime: Handle::current(),
        });
        let failures = Arc::clone(&remote.pending.transient_failure);
        tokio::spawn(retry::run(
            Arc::downgrade(&remote),
            due,
            recovered,
            failures,
        ));
        Ok(remote)
    }

    /// As [`start`](Self::start), but fails if the first attempt to connect does.
    pub async fn connect(
        settings: &Settings,
        counters: &Arc<Counters>,
        deployment: &Deployment,
        access: &Access,
    ) -> Result<Arc<Self>, Error> {
        let attempt = async |settings: &Settings, counters: &Arc<Counters>| {
            let remote = Self::start(settings, counters, deployment, access)?;
            remote.router.first_attempt().await.map(|()| remote)
        };
        match attempt(settings, counters).await {
            Err(Error::Unavailable(_) | Error::Refused(_)) if counters.uses_tracking => {}
            result => return result,
        }
        // Proxies refuse tracking in many ways, and some just hang up. What gives them away is that
        // a connection without it works.
        let untracked = Settings {
            local_limit: None,
            ..settings.clone()
        };
        attempt(&untracked, &Arc::default()).await?;
        attempt(settings, counters).await.map_err(blame_tracking)
    }
}

/// Redis keeps its own time, so this ignores a cache's manual clock.
fn memory<K: Hash + Eq + Send + Sync + 'static, V: Send + Sync + 'static>()
-> Result<Cache<K, V>, Error> {
    let builder = Cache::builder().limit(REMEMBERED).unreported();
    builder.build().map_err(Error::config)
}

fn blame_tracking(error: Error) -> Error {
    match error {
        Error::Unavailable(cause) | Error::Refused(cause) => Error::TrackingRefused(cause),
        other => other,
    }
}
