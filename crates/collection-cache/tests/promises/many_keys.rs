//! `get_many`, `retain`, iteration and `Extend`.

use collection_cache::Cache;

use crate::support::*;

#[test]
fn get_many_finds_what_extend_wrote_and_retain_kept() {
    each_setup(|setup| {
        let mut cache: Cache<String, u32> = setup.builder().build().unwrap();
        let rows = [
            ("user:1", 1),
            ("order:1", 2),
            ("order:2", 3),
            ("order:2", 4),
        ];
        cache.extend(rows.map(|(key, value)| (key.to_owned(), value)));
        cache.retain(|key, &value| !key.starts_with("user:") && value != 2);
        let found = cache.get_many(["user:1", "order:1", "order:2", "order:3"]);
        assert_eq!(sorted(found), [("order:2".to_owned(), 4)]);
    });
}

#[test]
fn retain_asks_once_about_each_entry() {
    each_setup(|setup| {
        let (cache, mut asked) = (setup.cache(), Vec::new());
        fill(&cache, 0..2_000);
        cache.retain(|&key, _| {
            asked.push(key);
            key % 10 == 0
        });
        assert!(sorted(asked).into_iter().eq(0..2_000));
        assert_eq!(sorted(&cache), sorted((0..200).map(|n| (10 * n, 10 * n))));
    });
}

#[test]
fn iteration_blocks_no_writer_and_shows_each_lasting_entry_once() {
    each_setup(|setup| {
        let (cache, mut seen) = (setup.cache(), Vec::new());
        fill(&cache, 0..1_000);
        for (key, _) in cache.iter().filter(|&(key, _)| key < 1_000) {
            seen.push(key);
            cache.get(&(999 - key));
            cache.insert(1_000 + key, 0);
        }
        assert!(sorted(seen).into_iter().eq(0..1_000));
    });
}

#[test]
fn iteration_shows_an_entry_whose_deadline_is_put_off_meanwhile() {
    each_setup(|setup| {
        let cache = setup.builder().idle(2 * SECOND).build().unwrap();
        fill(&cache, 0..100);
        let mut seen = Vec::new();
        for (key, _) in &cache {
            seen.push(key);
            (0..100).for_each(|key| _ = cache.get(&key));
            setup.clock.advance(SECOND);
        }
        assert_eq!(sorted(seen), Vec::from_iter(0..100));
    });
}
