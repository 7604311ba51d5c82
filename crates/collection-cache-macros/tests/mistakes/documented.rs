//! The compiler's own errors, which the attribute's rustdoc quotes.

use collection_cache::memoize;

trait Prices {
    fn price(&self, id: u64) -> u64;
}

struct Shop;

impl Prices for Shop {
    #[memoize(limit = 1, skip(self))]
    fn price(&self, id: u64) -> u64 {
        id
    }
}

#[memoize(limit = 1)]
fn first_word(text: &str) -> Option<&str> {
    text.split(' ').next()
}

fn main() {}
