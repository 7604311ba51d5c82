//! What a `LoadingCache` tells `tracing`. It is a program of its own, since whether a line is wanted is decided for all threads.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use collection_cache::{Cache, LoadingCache, ManualClock};
use tokio::time::sleep;
use tracing::span::{Attributes, Id};
use tracing::{Instrument, info_span};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

const SECOND: Duration = Duration::from_secs(1);

/// Notes what happens to spans, and the events.
#[derive(Clone, Default)]
struct Traces(Arc<Mutex<Vec<String>>>);

impl Layer<tracing_subscriber::Registry> for Traces {
    fn on_new_span(
        &self,
        span: &Attributes<'_>,
        _: &Id,
        _: Context<'_, tracing_subscriber::Registry>,
    ) {
        self.0
            .lock()
            .unwrap()
            .push(format!("{} opens", span.metadata().name()));
    }

    fn on_follows_from(
        &self,
        span: &Id,
        cause: &Id,
        context: Context<'_, tracing_subscriber::Registry>,
    ) {
        let [span, cause] = [span, cause].map(|it| context.span(it).unwrap().name());
        self.0
            .lock()
            .unwrap()
            .push(format!("{span} follows {cause}"));
    }

    fn on_close(&self, span: Id, context: Context<'_, tracing_subscriber::Registry>) {
        self.0
            .lock()
            .unwrap()
            .push(format!("{} closes", context.span(&span).unwrap().name()));
    }

    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, tracing_subscriber::Registry>) {
        event.record(
            &mut |_: &tracing::field::Field, text: &dyn std::fmt::Debug| {
                self.0.lock().unwrap().push(format!("{text:?}"))
            },
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_fetch_has_a_span_that_does_not_keep_its_callers_open_and_logs_a_failed_refresh() {
    let (traces, clock) = (Traces::default(), ManualClock::new());
    let subscriber = tracing_subscriber::registry().with(traces.clone());
    tracing::subscriber::set_global_default(subscriber).unwrap();
    let cache = Cache::builder().clock(clock.clone()).unreported();
    let cache = cache.refresh_after(10 * SECOND).build().unwrap();
    cache.insert(1, 7);
    let numbers = LoadingCache::builder(cache).fetch(async |_: u32| {
        sleep(SECOND).await;
        Err("down")
    });
    for pause in [Duration::ZERO, 10 * SECOND] {
        clock.advance(pause);
        numbers
            .get(&1)
            .instrument(info_span!("request"))
            .await
            .unwrap();
    }
    sleep(2 * SECOND).await;

    let traces = traces.0.lock().unwrap().clone();
    let spans = "request opens, request closes, request opens, cache_fetch opens, cache_fetch follows request, request closes";
    assert_eq!(traces[..6].join(", "), spans);
    assert!(
        traces[6].contains("the cache's fetch failed: down"),
        "{traces:?}"
    );
    assert_eq!(traces[7..], ["cache_fetch closes"]);
}
