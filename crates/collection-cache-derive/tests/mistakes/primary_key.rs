use collection_cache_redis::Row;

#[derive(Row)]
#[row(table = "t")]
struct Missing {
    id: u64,
}

#[derive(Row)]
#[row(table = "t")]
struct Two {
    #[row(primary_key)]
    id: u64,
    #[row(primary_key)]
    other: u64,
}

#[derive(Row)]
#[row(table = "t")]
struct Nullable {
    #[row(primary_key)]
    id: Option<u64>,
}

#[derive(Row)]
#[row(table = "t")]
struct AlsoUnique {
    #[row(primary_key, unique)]
    id: u64,
}

fn main() {}
