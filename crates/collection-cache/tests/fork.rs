//! A server that daemonises. The test is alone in its process, which it forks.

#![cfg(unix)]

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use collection_cache::Cache;
use metrics_exporter_prometheus::PrometheusBuilder;

const SOON: Duration = Duration::from_millis(5);

fn a_new_cache_expires_and_reports() {
    let metrics = PrometheusBuilder::new().install_recorder().unwrap();
    let (tell, told) = mpsc::channel();
    let builder = Cache::builder().name("child").ttl(SOON);
    let cache = builder
        .on_removal(move |&key, _, _| _ = tell.send(key))
        .build()
        .unwrap();
    cache.insert(7, ());
    assert_eq!(told.recv(), Ok(7));
    let expired = r#"cache_removals_total{cache="child",cause="expired"} 1"#;
    while !metrics.render().contains(expired) {
        thread::sleep(SOON);
    }
}

#[test]
fn a_cache_built_in_a_child_works_and_an_inherited_one_hides_what_has_expired() {
    let inherited = Cache::<u32, u32>::builder().ttl(SOON).build().unwrap();
    let in_the_child = AssertUnwindSafe(|| {
        a_new_cache_expires_and_reports();
        inherited.insert(1, 1);
        while inherited.get(&1).is_some() {
            thread::sleep(SOON);
        }
        assert_eq!(inherited.len(), 0);
    });
    let mut status = -1;
    // SAFETY: the child exits within a minute, and never returns to the test harness.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(60);
            libc::_exit(catch_unwind(in_the_child).is_err().into());
        }
        libc::waitpid(child, &mut status, 0);
    }
    assert_eq!(status, 0);
}
