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

#[memoize(limit = 1, skip(it))]
fn generic_result<T>(it: T) -> Result<u8, T> {
    Err(it)
}

#[memoize(limit = 1)]
fn in_no_argument<T>() -> usize {
    size_of::<T>()
}

#[memoize(limit = N, skip(_it))]
fn generic_option<const N: usize>(_it: [u8; N]) {}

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
