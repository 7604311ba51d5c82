//! Credentials that come from a provider, and may lapse.

use std::any::type_name;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::Error;

/// A user and a password or token, as a [`credentials`](crate::Builder::credentials) provider
/// returns them. `Debug` does not show the password.
///
/// ```
/// use std::time::Duration;
///
/// use collection_cache_redis::Credentials;
///
/// let credentials = Credentials::new("app", "a token").valid_for(Duration::from_secs(900));
/// assert!(!format!("{credentials:?}").contains("a token"));
/// ```
#[derive(Clone)]
#[must_use]
pub struct Credentials {
    pub(crate) username: String,
    pub(crate) password: String,
    valid_for: Option<Duration>,
}

impl Credentials {
    /// Credentials that last as long as the connection. An empty `username` logs in with the
    /// password alone.
    pub fn new(username: impl Into<String>, password: impl Into<String>) -> Self {
        Self {
            username: username.into(),
            password: password.into(),
            valid_for: None,
        }
    }

    /// The time that these credentials have left. When half of it has passed, the cache asks the
    /// provider again, and logs in anew on the same connection.
    pub fn valid_for(mut self, duration: Duration) -> Self {
        self.valid_for = Some(duration);
        self
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("username", &self.username)
            .field("valid_for", &self.valid_for)
            .finish_non_exhaustive()
    }
}

/// The user's closure. Its errors are reduced to their type, because their text may hold a secret.
#[derive(Clone)]
pub(crate) struct CredentialsProvider {
    call: Arc<dyn Fn() -> BoxFuture<'static, Option<Credentials>> + Send + Sync>,
    error_type: &'static str,
}

impl CredentialsProvider {
    pub fn new<E, Fut>(provider: impl Fn() -> Fut + Send + Sync + 'static) -> Self
    where
        Fut: Future<Output = Result<Credentials, E>> + Send + 'static,
    {
        Self {
            call: Arc::new(move || {
                let answer = provider();
                Box::pin(async move { answer.await.ok() })
            }),
            error_type: type_name::<E>(),
        }
    }

    /// Runs the provider in a task of its own, so that its panic does not end the caller's.
    /// Also returns when the credentials lapse, counted from the start of the call.
    pub async fn ask(&self, limit: Duration) -> Result<(Credentials, Option<Instant>), Error> {
        let (call, asked) = (Arc::clone(&self.call), Instant::now());
        let task = AbortOnDropHandle::new(tokio::spawn(async move { call().await }));
        let failure = match timeout(limit, task).await {
            Ok(Ok(Some(credentials))) => {
                let lapse = credentials.valid_for.and_then(|it| asked.checked_add(it));
                return Ok((credentials, lapse));
            }
            Ok(Ok(None)) => format!("returned an error of type `{}`", self.error_type),
            Ok(Err(_)) => "panicked".into(),
            Err(_) => format!("gave no answer within {limit:?}"),
        };
        Err(Error::Unavailable(format!(
            "the `credentials` provider {failure}"
        )))
    }
}
