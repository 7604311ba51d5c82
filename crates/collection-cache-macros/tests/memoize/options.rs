//! The builder's options, and the accessor.

use std::hash::RandomState;
use std::sync::LazyLock;
use std::time::Duration;

use collection_cache::{ManualClock, Policy, Pool, memoize, prometheus};

use crate::{ran, runs};

#[test]
fn options_are_evaluated_once_at_run_time() {
    static CLOCK: LazyLock<ManualClock> = LazyLock::new(ManualClock::new);

    fn minutes() -> Duration {
        ran(Duration::from_secs(60))
    }
    // The argument does not hide the function of the same name from the option.
    #[memoize(ttl = minutes(), jitter = 0.0, clock = CLOCK.clone())]
    fn seconds(minutes: u32) -> u32 {
        ran(minutes * 60)
    }
    assert_eq!((seconds_cache().len(), runs()), (0, 1));
    assert_eq!((seconds(2), seconds(2), runs()), (120, 120, 1));
    CLOCK.advance(Duration::from_secs(60));
    assert_eq!((seconds(2), runs()), (120, 1));
}

#[test]
fn an_option_may_take_no_argument_or_two_or_change_the_hasher() {
    #[memoize(
        weight_limit(10, |_, text| text.len() as u64),
        policy = Policy::Adaptive,
        unreported,
        hasher = RandomState::new(),
    )]
    fn dashes(n: usize) -> String {
        "-".repeat(n)
    }
    #[memoize(weight_limit = (10, |key, _| key.len() as u64), enabled = false)]
    fn length(text: &str) -> usize {
        ran(text.len())
    }
    assert_eq!((dashes(4).len(), dashes(11).len()), (4, 11));
    assert_eq!((dashes_cache().len(), dashes_cache().weight()), (1, 4));
    assert_eq!((length("a"), length("a"), runs()), (1, 1, 2));
}

#[test]
fn the_cache_is_named_after_the_function_unless_it_is_given_a_name() {
    mod shop {
        #[collection_cache::memoize(limit = 11)]
        pub(super) fn unit_price() {}

        #[collection_cache::memoize(limit = 12, name = format!("{}s", "rate"))]
        pub fn rate() {}
    }
    shop::unit_price();
    shop::rate();
    assert_eq!(shop::unit_price_cache().len(), 1);
    let page = prometheus::render();
    assert!(
        page.contains(r#"cache_limit{cache="unit_price"} 11"#),
        "{page}"
    );
    assert!(page.contains(r#"cache_limit{cache="rates"} 12"#), "{page}");
}

#[test]
fn functions_may_share_a_pool() {
    static POOL: LazyLock<Pool> = LazyLock::new(|| Pool::with_clock(10, ManualClock::new()));

    #[memoize(pool(&POOL, |_, text| text.len() as u64))]
    fn stars(n: usize) -> std::io::Result<String> {
        Ok("*".repeat(n))
    }
    #[memoize(pool(&POOL, |_, _| 1), skip(_db))]
    fn depth(_db: &str, n: u32) -> anyhow::Result<u32> {
        Ok(if n == 0 { 0 } else { depth(_db, n - 1)? + 1 })
    }
    assert_eq!((stars(8).unwrap().len(), POOL.weight()), (8, 8));
    assert_eq!(depth("db", 3).unwrap(), 3);
    assert_eq!(
        (stars_cache().len(), depth_cache().len(), POOL.weight()),
        (0, 4, 4)
    );
}

#[test]
fn functions_of_one_name_have_a_cache_each_and_add_up_in_the_metrics() {
    macro_rules! declare {
        ($value:literal) => {
            #[collection_cache::memoize(limit = $value)]
            pub fn namesake() -> u32 {
                $value
            }
        };
    }
    mod first {
        declare!(1);
    }
    mod second {
        declare!(2);
    }
    struct Third;
    impl Third {
        declare!(3);
    }
    struct Fourth;
    impl Fourth {
        declare!(4);
    }
    let caches = [Fourth::namesake_cache(), second::namesake_cache()];
    let values = [
        first::namesake,
        second::namesake,
        Third::namesake,
        Fourth::namesake,
    ];
    assert_eq!(values.map(|it| it()), [1, 2, 3, 4]);
    assert_eq!(caches.map(|it| it.remove(&())), [Some(4), Some(2)]);
    let others = [first::namesake_cache(), Third::namesake_cache()];
    assert_eq!(others.map(|it| it.peek(&())), [Some(1), Some(3)]);
    assert!(prometheus::render().contains(r#"cache_limit{cache="namesake"} 10"#));
}

#[test]
#[should_panic = "cannot memoize `unusable`: cache(unusable) - `limit` is zero"]
fn a_refused_option_is_named_with_its_function() {
    #[memoize(limit = 0)]
    fn unusable() {}
    unusable();
}
