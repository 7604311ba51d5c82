//! What the key is, and what a hit costs.

use std::borrow::Cow;
use std::path::{Path, PathBuf};

use collection_cache::memoize;

use crate::{ran, runs, typed};

#[test]
fn the_key_is_the_owned_form_of_the_arguments() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Id(u8);

    macro_rules! check {
        ($($ty:ty: $a:expr, $b:expr => $owned:ty: $key:expr;)*) => {$({
            #[memoize(limit = 10)]
            fn alone(_it: $ty) {
                ran(());
            }
            #[memoize(limit = 10)]
            fn paired(_it: $ty, _: u8) {
                ran(());
            }
            for expected in [4, 0] {
                _ = (alone($a), alone($b), paired($a, 1), paired($b, 1));
                assert_eq!(runs(), expected, stringify!($ty));
            }
            assert!(typed::<$owned, ()>(alone_cache()).remove(&$key).is_some());
            assert!(typed::<($owned, u8), ()>(paired_cache()).remove(&($key, 1)).is_some());
            _ = (alone($a), alone($b), paired($a, 1), paired($b, 1));
            assert_eq!(runs(), 2, stringify!($ty));
        })*};
    }
    let a = || "a".to_owned();
    check! {
        u64: 1, 2 => u64: 1;
        String: a(), String::new() => String: a();
        &str: "a", "b" => String: a();
        &'static str: "a", "b" => String: a();
        &&str: &"a", &"b" => String: a();
        Cow<'_, str>: "a".into(), "b".into() => String: a();
        &Id: &Id(1), &Id(2) => Id: Id(1);
        &Path: Path::new("a"), Path::new("b") => PathBuf: PathBuf::from("a");
        &[u8]: &[1, 2], &[1] => Vec<u8>: vec![1, 2];
        &[&u8]: &[&1, &2], &[&1] => Vec<u8>: vec![1, 2];
        &[&str]: &["a"], &["a", "b"] => Vec<String>: vec![a()];
        Vec<&str>: vec!["a"], vec![] => Vec<String>: vec![a()];
        [&str; 1]: ["a"], ["b"] => Vec<String>: vec![a()];
        Option<&str>: Some("a"), None => Option<String>: Some(a());
        Option<&[u8]>: None, Some(&[]) => Option<Vec<u8>>: None;
        &Option<String>: &Some(a()), &None => Option<String>: Some(a());
        (&str, Option<&Id>): ("a", None), ("a", Some(&Id(1))) => (String, Option<Id>): (a(), None);
    }
}

#[test]
fn with_no_keyed_argument_there_is_one_value() {
    #[memoize(limit = 1)]
    fn constant() -> u32 {
        ran(7)
    }
    #[memoize(limit = 1, skip(log))]
    fn first(log: &mut Vec<u32>) -> usize {
        log.push(1);
        log.len()
    }
    assert_eq!((constant(), constant(), runs()), (7, 7, 1));
    assert_eq!(typed::<(), u32>(constant_cache()).get(&()), Some(7));
    let log = &mut Vec::new();
    assert_eq!((first(log), first(log), log.len()), (1, 1, 1));
}

#[test]
fn a_hit_allocates_nothing() {
    #[memoize(limit = 10)]
    fn integers(a: u64, b: i32) -> u64 {
        a + b as u64
    }
    #[memoize(limit = 10)]
    fn texts(a: &str, b: Option<&str>, c: &[u8], d: String) -> usize {
        a.len() + b.map_or(0, str::len) + c.len() + d.len()
    }
    let calls = |owned| {
        assert_eq!(integers(1, 2), 3);
        assert_eq!(texts("a", Some("b"), b"c", owned), 4);
    };
    let owned = "d".to_owned();
    calls(owned.clone());
    assert_eq!(allocation_counter::measure(|| calls(owned)).count_total, 0);
}
