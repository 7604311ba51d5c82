//! The cache in the modes that use Redis.
//!
//! Keys are the caller's throughout. The key prefix goes on where a command is built, and comes off
//! where a notice arrives.

mod decoded;
mod fill;
mod flight;
mod invalidation;
mod lease;
mod load;
mod local_tier;
mod overflow;
mod pending;
mod read;
mod scripts;
mod state;
mod target;
mod write;

use std::sync::Arc;

use tokio::runtime::Handle;
use tokio::sync::{Notify, Semaphore};

use self::flight::SharedLoads;
pub(crate) use self::invalidation::Invalidation;
use self::local_tier::LocalTier;
use self::pending::PendingInvalidations;
pub(crate) use self::read::Call;
pub(crate) use self::state::Remote;
pub(crate) use self::target::Target;
use crate::Error;
use crate::net::{Access, ChangeListener, Deployment, NetContext, Router};
use crate::settings::Settings;
use crate::stats::Counters;

/// How many fetches may run at once while Redis answers but grants no lease, unless
/// `fetch_during_outage` gives another number.
const UNCACHED_FETCHES: usize = 32;

impl Remote {
    pub async fn connect(
        settings: Settings,
        deployment: &Deployment,
        access: &Access,
        counters: &Arc<Counters>,
    ) -> Result<Arc<Self>, Error> {
        let local_tier = settings
            .local_limit
            .map(|_| LocalTier::new(&settings, counters));
        let local_tier = local_tier.transpose()?.map(Arc::new);
        let recovered = Arc::new(Notify::new());
        let context = NetContext {
            timeout: settings.timeout,
            heartbeat: settings.heartbeat,
            listener: local_tier
                .clone()
                .map(|local_tier| local_tier as Arc<dyn ChangeListener>),
            counters: Arc::clone(counters),
            recovered: Arc::clone(&recovered),
        };
        let router = Router::connect(deployment, access, context).await?;
        let (pending, due) = PendingInvalidations::new(&settings, counters)?;
        let permits = settings.outage_fetches.unwrap_or(UNCACHED_FETCHES);
        let remote = Arc::new(Self {
            counters: Arc::clone(counters),
            router,
            local_tier,
            pending,
            leased: SharedLoads::new(None),
            unleased: SharedLoads::new(settings.load_patience),
            uncached_fetches: Semaphore::new(permits.min(Semaphore::MAX_PERMITS)),
            runtime: Handle::current(),
            settings,
        });
        tokio::spawn(invalidation::retry(Arc::downgrade(&remote), due, recovered));
        Ok(remote)
    }
}
