//! A body means what it would without the attribute.

use std::error::Error;
use std::sync::Arc;
use std::thread;

use collection_cache::memoize;

use crate::{ran, runs, typed};

#[test]
fn recursion_runs_each_argument_once() {
    #[memoize(limit = 100)]
    fn fibonacci(n: u64) -> u64 {
        if ran(n) < 2 {
            return n;
        }
        fibonacci(n - 1) + fibonacci(n - 2)
    }
    assert_eq!((fibonacci(90), runs()), (2_880_067_194_370_816_120, 91));
}

#[test]
fn arguments_may_be_patterns_or_mut() {
    struct State(Vec<u32>);

    #[memoize(limit = 10, skip(extra))]
    fn sum(State(mut extra): State, (a, b): (u32, u32), &c: &u32, mut text: String) -> String {
        extra.extend([a, b, c]);
        text += &extra.iter().sum::<u32>().to_string();
        text
    }
    assert_eq!(sum(State(vec![4]), (1, 2), &3, "=".to_owned()), "=10");
    let cache = typed::<((u32, u32), u32, String), String>(sum_cache());
    assert_eq!(cache.get(&((1, 2), 3, "=".to_owned())).unwrap(), "=10");
}

#[test]
fn return_and_the_question_mark_convert_to_the_return_type() {
    #[memoize(limit = 10)]
    fn parse(text: &str) -> Result<Arc<[u32]>, Box<dyn Error>> {
        if text.is_empty() {
            return Ok(Arc::new([]));
        }
        Ok(Arc::new([text.parse()?]))
    }
    assert_eq!((parse("").unwrap().len(), parse("4").unwrap()[0]), (0, 4));
    assert!(parse("x").is_err());
    assert_eq!(parse_cache().len(), 2);
}

#[test]
fn threads_that_ask_at_once_share_one_run() {
    #[memoize(limit = 10, skip(start))]
    fn slow(start: &dyn Fn(), n: u32) -> u32 {
        start();
        ran(n)
    }
    let (entered, has_entered) = std::sync::mpsc::channel();
    let (release, released) = std::sync::mpsc::channel();
    let hold = move || {
        entered.send(()).unwrap();
        released.recv().unwrap()
    };
    let leader = thread::spawn(move || (slow(&hold, 1), runs()));
    has_entered.recv().unwrap();
    let waiters = [(); 4].map(|()| thread::spawn(|| (slow(&|| (), 1), runs())));
    release.send(()).unwrap();
    assert_eq!(leader.join().unwrap(), (1, 1));
    assert_eq!(waiters.map(|it| it.join().unwrap()), [(1, 0); 4]);
}

#[test]
#[allow(dead_code)]
fn the_code_depends_on_no_name_in_scope() {
    use ::collection_cache as renamed;
    struct Option;
    struct Vec;
    struct Cache;
    mod collection_cache {}

    #[memoize(crate = renamed, limit = 10)]
    fn r#type(cache: u8, element: &[&u8], this: u8, (never,): (u8,), argument_3: u8) -> u8 {
        cache + element[0] + this + never + argument_3
    }
    assert_eq!(r#type(1, &[&2], 4, (8,), 16), 31);
    assert_eq!(type_cache().len(), 1);
}
