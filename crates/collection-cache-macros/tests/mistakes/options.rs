use collection_cache::memoize;

#[memoize]
fn no_options() {}

#[memoize(name = "unbounded")]
fn no_bound() {}

#[memoize(limit = 1, limit = 2)]
fn twice() {}

#[memoize(limit = 1, skip(bd))]
fn misspelt(_db: u8) {}

#[memoize(limit = 1, skip = "db")]
fn quoted(_db: u8) {}

#[memoize(limit = 1, key(_id))]
fn keyed(_id: u8) {}

#[memoize(limit = 1, key(self.tenant()))]
fn computed() {}

#[memoize(limit = 1, key(self, self.tenant))]
fn whole_and_field() {}

#[memoize(limit = 1, key(self.tenant))]
fn no_method() {}

#[memoize(limit = 1, skip(_a))]
fn half((_a, _b): (u8, u8)) {}

#[memoize(limit = 1)]
struct NoFunction;

fn main() {}
