//! `#[memoize]` on the handlers of a real axum server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use axum::Router;
use axum::extract::{Path, Query, State};
use axum::http::StatusCode;
use axum::routing::get;
use collection_cache::memoize;
use serde::Deserialize;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;
use ureq::Agent;

/// Numbers the runs of the handlers' bodies.
#[derive(Clone, Default)]
struct Runs(Arc<AtomicU32>);

impl Runs {
    fn next(&self) -> u32 {
        self.0.fetch_add(1, SeqCst) + 1
    }
}

#[derive(Clone, Deserialize, Hash, PartialEq, Eq)]
struct Language {
    language: String,
}

#[derive(Deserialize)]
struct Paging {
    page: u32,
}

#[memoize(limit = 100, skip(runs))]
async fn page(State(runs): State<Runs>, Path(id): Path<u64>) -> Result<String, StatusCode> {
    match id {
        0 => Err(StatusCode::NOT_FOUND),
        _ => Ok(format!("page {id}, run {}", runs.next())),
    }
}

#[memoize(limit = 100, skip(runs))]
async fn item(
    State(runs): State<Runs>,
    Path((shop, id)): Path<(String, u64)>,
    Query(query): Query<Language>,
) -> String {
    format!("{shop} {id} in {}, run {}", query.language, runs.next())
}

#[memoize(limit = 100, skip(runs))]
async fn list(State(runs): State<Runs>, Query(Paging { page }): Query<Paging>) -> String {
    format!("list {page}, run {}", runs.next())
}

#[test]
fn a_handler_runs_once_for_each_path_and_query() {
    let router = Router::new()
        .route("/pages/{id}", get(page))
        .route("/items/{shop}/{id}", get(item))
        .route("/list", get(list))
        .with_state(Runs::default());
    let runtime = Runtime::new().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let address = listener.local_addr().unwrap();
    runtime.spawn(axum::serve(listener, router).into_future());
    let client = Agent::from(Agent::config_builder().proxy(None).build());
    let request = |path: &str| client.get(format!("http://{address}/{path}")).call();
    let text = |path| request(path).unwrap().body_mut().read_to_string().unwrap();

    for _ in 0..2 {
        assert_eq!(text("pages/1"), "page 1, run 1");
        assert_eq!(text("pages/2"), "page 2, run 2");
        assert_eq!(text("items/a/1?language=en"), "a 1 in en, run 3");
        assert_eq!(text("items/b/1?language=en"), "b 1 in en, run 4");
        assert_eq!(text("items/a/1?language=fr"), "a 1 in fr, run 5");
        assert_eq!(text("list?page=1"), "list 1, run 6");
        assert_eq!(text("list?page=2"), "list 2, run 7");
    }
    let missing = request("pages/0");
    assert!(matches!(missing, Err(ureq::Error::StatusCode(404))));
    assert_eq!(page_cache().len(), 2);

    page_cache().remove(&1);
    let language = "fr".to_owned();
    item_cache().remove(&(("a".to_owned(), 1), Language { language }));
    assert_eq!(text("pages/1"), "page 1, run 8");
    assert_eq!(text("items/a/1?language=fr"), "a 1 in fr, run 9");
}
