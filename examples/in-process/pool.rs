//! Three caches share 8 MiB, and the room follows the traffic.
//!
//! Time is simulated, so ten minutes pass in a few seconds.

use std::time::Duration;

use collection_cache::{Cache, ConfigError, ManualClock, Pool};

const MIB: f64 = (1 << 20) as f64;

/// A cache in front of a source that has `keys` values of `size` bytes, and takes `fetch_time` for each.
struct Table {
    cache: Cache<u32, Vec<u8>>,
    keys: u32,
    size: usize,
    fetch_time: Duration,
    /// The clock on which the fetches take their time.
    clock: ManualClock,
}

impl Table {
    fn new(
        pool: &Pool,
        name: &str,
        (keys, size): (u32, usize),
        millis: u64,
    ) -> Result<Self, ConfigError> {
        let clock = ManualClock::new();
        // The cache's own memory for an entry is about 100 bytes, besides the key and the value.
        let bytes = |_: &u32, value: &Vec<u8>| {
            (100 + size_of::<(u32, Vec<u8>)>() + value.capacity()) as u64
        };
        let builder = Cache::builder().name(name).clock(clock.clone());
        Ok(Self {
            cache: builder.pool(pool, bytes).build()?,
            keys,
            size,
            fetch_time: Duration::from_millis(millis),
            clock,
        })
    }

    fn request(&self) {
        // The lower keys are asked for far more often.
        let key = (fastrand::f64().powi(3) * f64::from(self.keys)) as u32;
        self.cache.get_or_fetch(&key, || {
            self.clock.advance(self.fetch_time);
            vec![0; self.size]
        });
    }
}

fn main() -> Result<(), ConfigError> {
    let clock = ManualClock::new();
    let pool = Pool::with_clock(8 << 20, clock.clone());
    let users = Table::new(&pool, "users", (30_000, 300), 2)?;
    let pages = Table::new(&pool, "pages", (3_000, 4_000), 20)?;
    let reports = Table::new(&pool, "reports", (300, 20_000), 200)?;

    println!("Each cache's share in MiB. Pages go quiet at 200 s, and reports start at 400 s.\n");
    println!("seconds    users    pages  reports   twice the pool would save");
    for second in 0..=600 {
        if second % 40 == 0 {
            let [a, b, c] = [&users, &pages, &reports]
                .map(|it| it.cache.weight_limit().unwrap_or(0) as f64 / MIB);
            let savings = 100.0 * pool.savings_if_doubled();
            println!("{second:7} {a:8.1} {b:8.1} {c:8.1}   {savings:3.0} % of the fetch time");
        }
        let busy = [
            (&users, 1_000),
            (&pages, if second < 200 { 500 } else { 0 }),
            (&reports, if second < 400 { 0 } else { 50 }),
        ];
        for (table, requests) in busy {
            (0..requests).for_each(|_| table.request());
        }
        clock.advance(Duration::from_secs(1));
    }
    Ok(())
}
