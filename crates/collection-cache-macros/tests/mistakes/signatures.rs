use collection_cache::memoize;

struct Shop;

impl Shop {
    #[memoize(limit = 1)]
    fn undecided(&self) {}

    #[memoize(limit = 1, skip(self), key(self))]
    fn both(&self) {}

    #[memoize(limit = 1, key(self))]
    fn changes(&mut self) {}
}

#[memoize(limit = 1)]
fn generic<T>(_: T) {}

#[memoize(limit = 1)]
fn anonymous(_: impl Copy) {}

#[memoize(limit = 1)]
const fn constant() {}

#[memoize(limit = 1)]
fn opaque() -> impl Copy {}

#[memoize(limit = 1)]
fn borrowed(text: &str) -> &str {
    text
}

#[memoize(limit = 1)]
fn mutable(_: &mut u8) {}

#[memoize(limit = 1)]
fn object(_: &dyn Send) {}

#[memoize(limit = 1)]
fn lifetime(_: std::str::Chars<'_>) {}

fn main() {}
