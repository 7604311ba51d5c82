//! Logs in again on a live connection, before its credentials lapse.

use std::future::pending;
use std::time::Duration;

use redis::Value;
use tokio::time::{Instant, sleep};

use super::link::Link;
use crate::Error;
use crate::credentials::CredentialsProvider;

const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_RETRY_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_WAIT_FOR_PROVIDER: Duration = Duration::from_secs(30);

/// Renews the link's credentials at half their life. Returns if they lapse before that succeeds.
pub(super) async fn until_lapsed(link: &Link) {
    let mut next_lapse = link.lapse;
    while let (Some(provider), Some(lapse)) = (&link.endpoint.provider, next_lapse) {
        let left = || lapse.saturating_duration_since(Instant::now());
        sleep((left() / 2).max(SHORTEST_PAUSE)).await;
        next_lapse = loop {
            // No call waits for a renewal, so the provider gets longer than a call would.
            let limit = (left() / 2).min(LONGEST_WAIT_FOR_PROVIDER).max(link.limit);
            match log_in_again(link, provider, limit).await {
                Ok(next_lapse) => break next_lapse,
                Err(error) => tracing::warn!(%error, "could not renew the credentials for Redis"),
            }
            if left().is_zero() {
                return;
            }
            sleep((left() / 8).clamp(SHORTEST_PAUSE, LONGEST_RETRY_PAUSE)).await;
        };
    }
    pending().await
}

/// Tracking outlasts an `AUTH`, and one that fails leaves the connection logged in as it was.
async fn log_in_again(
    link: &Link,
    provider: &CredentialsProvider,
    limit: Duration,
) -> Result<Option<Instant>, Error> {
    let (credentials, lapse) = provider.ask(limit).await?;
    let username = Some(&credentials.username).filter(|name| !name.is_empty());
    let mut auth = redis::cmd("AUTH");
    auth.arg(username).arg(&credentials.password);
    match link.reply_to(&auth).await? {
        // The rest of the message could quote the password.
        Value::ServerError(error) => Err(Error::Refused(format!("`AUTH` gave {}", error.code()))),
        _ => Ok(lapse),
    }
}
