use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use collection_cache::{ManualClock, Policy};

use crate::credentials::CredentialsProvider;
use crate::net::{Access, Deployment};
use crate::remote::Remote;
use crate::settings::Settings;
use crate::stats::Counters;
use crate::{Credentials, Encoding, Error, Json, TieredCache};

/// The options of a [`TieredCache`]. Every one is optional.
///
/// | options | mode |
/// | --- | --- |
/// | [`local_limit`](Self::local_limit), or nothing | the local tier alone |
/// | [`redis`](Self::redis), [`sentinel`](Self::sentinel) or [`cluster`](Self::cluster) | Redis alone |
/// | both | a local tier that follows Redis |
///
/// ```no_run
/// use std::time::Duration;
///
/// use collection_cache_redis::TieredCache;
///
/// # async fn run() -> Result<(), collection_cache_redis::Error> {
/// let cache = TieredCache::builder()
///     .name("users")
///     .redis("redis://127.0.0.1:6379")
///     .key_prefix("users:")
///     .local_limit(10_000)
///     .ttl(Duration::from_secs(3600))
///     .connect()
///     .await?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder<C = Json> {
    settings: Settings,
    deployment: Option<Deployment>,
    access: Access,
    encoding: C,
}

impl TieredCache {
    /// Starts to configure a cache. With no options it is local, and has no limit.
    pub fn builder() -> Builder {
        Builder {
            settings: Settings::default(),
            deployment: None,
            access: Access::default(),
            encoding: Json,
        }
    }
}

impl<C: Encoding> Builder<C> {
    /// The label of the cache's metrics and log lines. Default `"redis"`. It is no namespace: for
    /// that there is [`key_prefix`](Self::key_prefix).
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// One server, at `redis://[[user]:password@]host[:port][/database]`. With the `tls` feature,
    /// `rediss://` works too. A Unix socket is `redis+unix:///path/to/socket`.
    pub fn redis(mut self, url: impl AsRef<str>) -> Self {
        self.deployment = Some(Deployment::Server(url.as_ref().to_owned()));
        self
    }

    /// A Redis Cluster, found through any of these nodes. The URLs must have one scheme, and the
    /// first one's credentials serve for every primary.
    pub fn cluster(mut self, urls: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        self.deployment = Some(Deployment::Cluster(owned(urls)));
        self
    }

    /// The primary that these Sentinels name for `service`.
    ///
    /// Credentials in the URLs are the Sentinels' own. Give the primary's with
    /// [`username`](Self::username) and [`password`](Self::password). It uses TLS if they do.
    pub fn sentinel(
        mut self,
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        service: impl Into<String>,
    ) -> Self {
        self.deployment = Some(Deployment::Sentinel {
            urls: owned(urls),
            service: service.into(),
        });
        self
    }

    /// The ACL user on the servers that hold the data, in place of any in a URL. Without a
    /// password, the user must have `nopass`.
    pub fn username(mut self, username: impl Into<String>) -> Self {
        self.access.username = Some(username.into());
        self
    }

    /// The password on the servers that hold the data, in place of any in a URL.
    pub fn password(mut self, password: impl Into<String>) -> Self {
        self.access.password = Some(password.into());
        self
    }

    /// Asks `provider` for the credentials of each new connection to a server that holds data, in
    /// place of any others. If they are [`valid_for`](Credentials::valid_for) a time, it is asked
    /// again before that ends, and the connection and the local tier carry on.
    ///
    /// A new connection waits for the provider up to the [`timeout`](Self::timeout). If it fails,
    /// panics or takes longer, Redis is unavailable until it works again. Its error is never
    /// shown, because that may hold a secret, so log what you need inside the provider.
    ///
    /// ```no_run
    /// use std::time::Duration;
    ///
    /// use collection_cache_redis::{Credentials, TieredCache};
    ///
    /// # async fn request_token() -> std::io::Result<String> { Ok(String::new()) }
    /// # async fn run() -> Result<(), collection_cache_redis::Error> {
    /// let cache = TieredCache::builder()
    ///     .redis("redis://127.0.0.1:6379")
    ///     .credentials(|| async {
    ///         let credentials = Credentials::new("app", request_token().await?);
    ///         Ok::<_, std::io::Error>(credentials.valid_for(Duration::from_secs(900)))
    ///     })
    ///     .connect()
    ///     .await?;
    /// # Ok(())
    /// # }
    /// ```
    pub fn credentials<E, Fut>(mut self, provider: impl Fn() -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = Result<Credentials, E>> + Send + 'static,
    {
        self.access.provider = Some(CredentialsProvider::new(provider));
        self
    }

    /// The database's number, in place of any in a URL.
    pub fn database(mut self, number: u32) -> Self {
        self.access.database = Some(number);
        self
    }

    /// Trusts these authorities, in PEM, instead of the system's.
    #[cfg(feature = "tls")]
    pub fn tls_root_certificates(mut self, pem: impl Into<Vec<u8>>) -> Self {
        self.access.tls.root_certificates = Some(pem.into());
        self
    }

    /// The certificate chain and private key, in PEM, for a server that checks its clients.
    #[cfg(feature = "tls")]
    pub fn tls_client_certificate(
        mut self,
        chain: impl Into<Vec<u8>>,
        key: impl Into<Vec<u8>>,
    ) -> Self {
        self.access.tls.client_certificate = Some((chain.into(), key.into()));
        self
    }

    /// The name that a server's certificate must have, in place of the address at which it is
    /// reached. Use it where a Cluster or a Sentinel announces IP addresses. A Sentinel whose URL
    /// has a host name is still checked against that.
    #[cfg(feature = "tls")]
    pub fn tls_server_name(mut self, name: impl Into<String>) -> Self {
        self.access.tls.server_name = Some(name.into());
        self
    }

    /// The most entries in the local tier. With Redis and without this, there is no local tier.
    pub fn local_limit(mut self, entries: usize) -> Self {
        self.settings.local_limit = Some(entries);
        self
    }

    /// Which entries the local tier evicts at its [`local_limit`](Self::local_limit). Default
    /// [`Policy::Lru`].
    pub fn local_policy(mut self, policy: Policy) -> Self {
        self.settings.local_policy = Some(policy);
        self
    }

    /// For a server or proxy that refuses client tracking: local copies live for at most
    /// `local_ttl`, and may miss other processes' writes for that long.
    pub fn without_tracking(mut self, local_ttl: Duration) -> Self {
        self.settings.untracked_ttl = Some(local_ttl);
        self
    }

    /// Goes before every key in Redis.
    pub fn key_prefix(mut self, prefix: impl Into<String>) -> Self {
        self.settings.key_prefix = prefix.into();
        self
    }

    /// How long a value lives, before [`jitter`](Self::jitter). Default 7 days; `Duration::MAX`
    /// is for ever.
    #[doc(alias = "WithExpiry")]
    pub fn ttl(mut self, ttl: Duration) -> Self {
        self.settings.ttl = ttl;
        self
    }

    /// Once this much of a value's TTL is left, one `take` among all processes fetches a new value,
    /// while all others get the present one. A value is not due before half of its life has passed.
    ///
    /// If that fetch fails, its caller gets the present value too, and the next try waits a second,
    /// then two, and so on. A value is never served past its TTL. A write or removal from any client
    /// keeps a refresh that is under way from being stored.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use collection_cache_redis::{ManualClock, TieredCache};
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let (clock, minute) = (ManualClock::new(), Duration::from_secs(60));
    /// let builder = TieredCache::builder().ttl(60 * minute).refresh_before(20 * minute);
    /// let rates = builder.clock(clock.clone()).connect().await?;
    /// rates.set("eur", &108).await?;
    /// clock.advance(45 * minute);
    /// assert_eq!(rates.take("eur", || async { Err("down") }).await?, Some(108));
    /// # Ok(()) }
    /// ```
    pub fn refresh_before(mut self, left: Duration) -> Self {
        self.settings.refresh_before = Some(left);
        self
    }

    /// How long a not-found marker lives, before [`jitter`](Self::jitter). Default 60 s.
    #[doc(alias = "WithNotFoundExpiry")]
    pub fn not_found_ttl(mut self, ttl: Duration) -> Self {
        self.settings.not_found_ttl = Some(ttl);
        self
    }

    /// Does not cache "not found", and gives `*` no special meaning.
    pub fn without_not_found_markers(mut self) -> Self {
        self.settings.not_found_ttl = None;
        self
    }

    /// Shortens the two default TTLs by up to this share, so that values stored together do not
    /// expire together. Default 0.05; 0.0 is exact.
    pub fn jitter(mut self, share: f64) -> Self {
        self.settings.jitter = share;
        self
    }

    /// How values are stored. Default [`Json`].
    pub fn encoding<D: Encoding>(self, encoding: D) -> Builder<D> {
        Builder {
            settings: self.settings,
            deployment: self.deployment,
            access: self.access,
            encoding,
        }
    }

    /// The most bytes in a value, compressed or not. Default 16 MiB. Writing a larger one is
    /// [`Error::TooLarge`]; reading one is a miss, and it is neither decoded nor decompressed.
    pub fn size_limit(mut self, bytes: usize) -> Self {
        self.settings.size_limit = bytes;
        self
    }

    /// How soon the lease of a process that has died lapses. Default 3 s. A live holder renews its
    /// lease three times in that time.
    ///
    /// A take that is made inside a fetch waits this long for another process's lease. It then
    /// fetches without storing, in case the two processes are waiting for each other.
    pub fn lease_ttl(mut self, ttl: Duration) -> Self {
        self.settings.lease_ttl = ttl;
        self
    }

    /// Takes no leases, for keys shared with readers that would trip over one. Each process then
    /// fetches for itself, and a slow fetch can store an old value after another's `remove`.
    pub fn without_leases(mut self) -> Self {
        self.settings.leases = false;
        self
    }

    /// Once this process has known of a fetch for this long, in any process, one waiter runs its own
    /// beside it, and the first to succeed is stored. Default 30 s, which doubles with each takeover.
    /// `Duration::MAX` waits for as long as the fetch is alive.
    pub fn load_patience(mut self, patience: Duration) -> Self {
        self.settings.load_patience = patience;
        self
    }

    /// How long a call to Redis may wait, and each step of making a connection. Default 1 s. A call
    /// waits on while its connection is transferring data, so a large value may take longer.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = limit;
        self
    }

    /// The time between pings. Default 500 ms. A connection that falls silent is noticed, and the
    /// local tier emptied, within this plus the [`timeout`](Self::timeout).
    pub fn heartbeat(mut self, period: Duration) -> Self {
        self.settings.heartbeat = period;
        self
    }

    /// While Redis is unavailable, `take` fetches instead of failing, with at most this many fetches
    /// at a time in this process. Nothing that they return is cached. Takes inside one of them are not
    /// limited, or they could wait for it.
    pub fn fetch_during_outage(mut self, concurrency: usize) -> Self {
        self.settings.outage_fetches = Some(concurrency);
        self
    }

    /// The most failed invalidations that are kept for a retry, and the most recent writes that each
    /// primary remembers in case of a failover. Default 100,000.
    ///
    /// Past it, the cache knows only what all the further names start with, and any key that starts
    /// so may be stale. It deletes none of them, but this process takes their values for misses.
    pub fn pending_limit(mut self, invalidations: usize) -> Self {
        self.settings.pending_limit = invalidations;
        self
    }

    /// For tests: the clock of the local tier and of the retries. Redis keeps its own time.
    pub fn clock(mut self, clock: ManualClock) -> Self {
        self.settings.clock = Some(clock);
        self
    }

    /// Checks the options and connects. The cache's tasks run on the current tokio runtime, which
    /// needs its timer, and for Redis its I/O driver.
    ///
    /// # Errors
    ///
    /// [`Error::Config`] for a wrong option, [`Error::Unavailable`] if no primary can be reached,
    /// [`Error::Refused`] for wrong credentials or an ACL without `+info`, and [`Error::TrackingRefused`] if a local tier
    /// could not follow this server.
    pub async fn connect(self) -> Result<TieredCache<C>, Error> {
        let counters = self.prepare("connect")?;
        let remote = match &self.deployment {
            Some(it) => Some(Remote::connect(&self.settings, &counters, it, &self.access).await?),
            None => None,
        };
        TieredCache::new(self.settings, counters, remote, self.encoding)
    }

    /// As [`connect`](Self::connect), but returns at once, so that a service can start while Redis
    /// is down. Calls wait for the first attempt to connect. If that fails, they behave as in any
    /// outage, and their errors give the cause, which may be a wrong password.
    ///
    /// ```
    /// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// let cache = collection_cache_redis::TieredCache::builder()
    ///     // .redis("redis://127.0.0.1:6379")
    ///     .fetch_during_outage(16)
    ///     .connect_lazy()?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// [`Error::Config`] for a wrong option, or outside a tokio runtime.
    pub fn connect_lazy(self) -> Result<TieredCache<C>, Error> {
        let counters = self.prepare("connect_lazy")?;
        let start = |it| Remote::start(&self.settings, &counters, it, &self.access);
        let remote = self.deployment.as_ref().map(start).transpose()?;
        TieredCache::new(self.settings, counters, remote, self.encoding)
    }

    /// Checks the options, and makes the counters that the cache's parts share.
    fn prepare(&self, method: &str) -> Result<Arc<Counters>, Error> {
        self.settings.check()?;
        if let (None, Some(option)) = (&self.deployment, self.access.first_set()) {
            return Err(Error::Config(format!(
                "`{option}` is set, but no server is; add `redis`, `sentinel` or `cluster`"
            )));
        }
        match tokio::runtime::Handle::try_current() {
            Ok(_) => Ok(Counters::new(&self.settings, self.deployment.is_some())),
            Err(_) => Err(Error::Config(format!(
                "`{method}` needs a tokio runtime; call it inside one"
            ))),
        }
    }
}

/// Shows neither URLs nor credentials.
impl<C> fmt::Debug for Builder<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder")
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

fn owned(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    urls.into_iter()
        .map(|url| url.as_ref().to_owned())
        .collect()
}
