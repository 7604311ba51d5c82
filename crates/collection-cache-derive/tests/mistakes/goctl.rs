use collection_cache_redis::Row;

#[derive(Row)]
#[row(table = "t", goctl(schema = "public"))]
struct UnknownOption {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "t", goctl(prefix = "a", prefix = "b"))]
struct TwoPrefixes {
    #[row(primary_key)]
    id: u64,
}

#[derive(Row)]
#[row(table = "t", goctl(database = "--"))]
struct NoLetters {
    #[row(primary_key)]
    id: u64,
}

fn main() {}
