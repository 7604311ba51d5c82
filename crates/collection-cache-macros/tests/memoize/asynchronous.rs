//! Async functions.

use std::error::Error;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use anyhow::Context as _;
use collection_cache::memoize;
use tokio::task::yield_now;

use crate::{ran, runs, typed};

fn poll<F: Future>(future: std::pin::Pin<&mut F>) -> Poll<F::Output> {
    future.poll(&mut Context::from_waker(Waker::noop()))
}

#[tokio::test(flavor = "multi_thread")]
async fn spawned_callers_share_one_run() {
    #[derive(Default)]
    struct Db(AtomicU32);
    #[derive(Clone, Debug, PartialEq)]
    struct User(String);

    #[memoize(limit = 10_000, ttl = Duration::from_secs(3_600), skip(db))]
    async fn user(db: &Db, tenant: &str, id: u64) -> anyhow::Result<Option<User>> {
        db.0.fetch_add(1, SeqCst);
        yield_now().await;
        let id = u8::try_from(id).context("a long id")?;
        Ok((id > 0).then(|| User(format!("{tenant}/{id}"))))
    }

    let db = Arc::new(Db::default());
    let spawn = |id| {
        let (db, tenant) = (db.clone(), "shop".to_owned());
        tokio::spawn(async move { user(&db, &tenant, id).await })
    };
    for task in [7; 20].map(spawn) {
        assert_eq!(task.await.unwrap().unwrap().unwrap().0, "shop/7");
    }
    assert_eq!(db.0.load(SeqCst), 1);
    assert_eq!(spawn(0).await.unwrap().unwrap(), None);
    assert_eq!(spawn(300).await.unwrap().unwrap_err().chain().count(), 2);
    assert_eq!(typed::<(String, u64), User>(user_cache()).len(), 1);
}

#[test]
fn a_caller_waits_for_the_run_under_way_and_takes_over_if_that_is_cancelled() {
    #[memoize(limit = 10, skip(hangs))]
    async fn slow(hangs: bool) -> u32 {
        if ran(hangs) {
            std::future::pending::<()>().await;
        }
        7
    }
    let (mut leader, mut waiter) = (Box::pin(slow(true)), pin!(slow(false)));
    assert!(poll(leader.as_mut()).is_pending() && poll(waiter.as_mut()).is_pending());
    assert_eq!(runs(), 1);
    drop(leader);
    assert_eq!((poll(waiter), runs()), (Poll::Ready(7), 1));
}

#[tokio::test]
async fn recursion_can_be_spawned_boxed_or_not() {
    #[memoize(limit = 100)]
    async fn fibonacci(n: u64) -> u64 {
        match ran(n) {
            0 | 1 => n,
            _ => fibonacci(n - 1).await + Box::pin(fibonacci(n - 2)).await,
        }
    }
    #[memoize(limit = 100)]
    async fn length(text: &str, unit: Option<&str>) -> anyhow::Result<usize> {
        match text.get(1..) {
            Some(rest) => Ok(length(rest, unit).await? + unit.map_or(1, str::len)),
            None => Ok(0),
        }
    }
    assert_eq!(tokio::spawn(fibonacci(30)).await.unwrap(), 832_040);
    assert_eq!(runs(), 31);
    assert_eq!(tokio::spawn(length("ann", None)).await.unwrap().unwrap(), 3);
}

#[tokio::test]
async fn every_form_of_argument_keeps_the_future_send() {
    #[memoize(limit = 10, skip(connection))]
    async fn list(
        connection: &mut Vec<u8>,
        names: &[&str],
        (first, _): (Option<&str>, u8),
        mut text: String,
    ) -> Result<Arc<[String]>, Box<dyn Error + Send + Sync>> {
        yield_now().await;
        connection.push(text.parse()?);
        let Some(first) = first else {
            return Ok(Arc::new([]));
        };
        text += first;
        Ok(Arc::new([text, names.concat()]))
    }
    #[memoize(limit = 10)]
    async fn single(name: &str) -> usize {
        name.len()
    }
    let task = tokio::spawn(async {
        let (connection, name) = (&mut Vec::new(), "a".to_owned());
        assert_eq!(single(&name).await, 1);
        list(connection, &[&name], (Some(&name), 0), "1".to_owned()).await
    });
    assert_eq!(*task.await.unwrap().unwrap(), ["1a", "a"]);
}

#[test]
fn a_hit_allocates_nothing_and_a_body_need_not_be_send() {
    #[memoize(limit = 10)]
    async fn add(a: u64, b: u64) -> u64 {
        let a = std::rc::Rc::new(a);
        std::future::ready(b).await + *a
    }
    let call = || assert_eq!(poll(pin!(add(1, 2))), Poll::Ready(3));
    call();
    assert_eq!(allocation_counter::measure(call).count_total, 0);
}
