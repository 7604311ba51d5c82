use collection_cache_redis::Row;

#[derive(Row)]
struct NoName {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "")]
struct EmptyName {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = t)]
struct NameIsNoString {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "t", table = "u")]
struct TwoNames {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "t", index(id))]
struct UnknownOption {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "t")]
struct Generic<T> {
    #[row(primary_key)]
    id: T,
}

#[derive(Row)]
#[row(table = "t")]
struct Tuple(u64);

#[derive(Row)]
#[row(table = "t")]
enum NoStruct {}

fn main() {}
