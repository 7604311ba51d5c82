//! What is stored.

use std::io;
use std::sync::Arc;

use collection_cache::memoize;

use crate::{ran, runs, typed};

#[test]
fn errors_and_none_are_not_stored_under_any_alias() {
    type Answer = Result<Maybe, String>;
    type Maybe = Option<u32>;

    #[memoize(limit = 10)]
    fn optional(n: u32) -> Maybe {
        ran(n.checked_sub(1))
    }
    #[memoize(limit = 10)]
    fn with_io(n: u32) -> io::Result<u32> {
        ran(n.checked_sub(1).ok_or(io::ErrorKind::NotFound.into()))
    }
    #[memoize(limit = 10)]
    fn with_anyhow(n: u32) -> anyhow::Result<Option<u32>> {
        anyhow::ensure!(ran(n) > 0);
        Ok(n.checked_sub(2))
    }
    #[memoize(limit = 10)]
    fn aliased(n: u32) -> Answer {
        ran(n.checked_sub(1).map(|n| n.checked_sub(1))).ok_or("zero".to_owned())
    }

    for expected in [10, 6] {
        assert_eq!([0, 1].map(optional), [None, Some(0)]);
        assert_eq!([0, 1].map(|n| with_io(n).ok()), [None, Some(0)]);
        let results = [0, 1, 2].map(|n| with_anyhow(n).ok());
        assert_eq!(results, [None, Some(None), Some(Some(0))]);
        let results = [0, 1, 2].map(aliased);
        assert_eq!(results, [Err("zero".to_owned()), Ok(None), Ok(Some(0))]);
        assert_eq!(runs(), expected);
    }
    for cache in [
        optional_cache,
        with_io_cache,
        with_anyhow_cache,
        aliased_cache,
    ] {
        assert_eq!(typed::<u32, u32>(cache()).len(), 1);
    }
}

#[test]
fn a_type_that_is_only_named_result_is_a_value() {
    #[derive(Clone, Debug, PartialEq)]
    struct Result<T>(T);

    #[memoize(limit = 10)]
    fn score(n: u32) -> Result<u32> {
        ran(Result(n))
    }
    assert_eq!((score(1), score(1), runs()), (Result(1), Result(1), 1));
}

#[test]
fn an_inner_option_is_stored() {
    #[memoize(limit = 10)]
    fn absent() -> Option<Option<u32>> {
        ran(Some(None))
    }
    assert_eq!((absent(), absent(), runs()), (Some(None), Some(None), 1));
}

#[test]
fn an_error_may_borrow_and_a_value_may_be_static_or_a_closure() {
    #[memoize(limit = 10)]
    fn parse(text: &str) -> Result<u32, &str> {
        text.parse().map_err(|_| text)
    }
    #[memoize(limit = 10)]
    fn parity(n: u32) -> &'static str {
        ["even", "odd"][n as usize % 2]
    }
    #[memoize(limit = 10)]
    fn matcher(prefix: String) -> Arc<dyn Fn(&str) -> bool + Send + Sync> {
        Arc::new(move |text| text.starts_with(&prefix))
    }
    assert_eq!((parse("4"), parse(&String::from("x"))), (Ok(4), Err("x")));
    assert_eq!(parity(3), "odd");
    assert!(matcher("a".to_owned())("ann"));
}
