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

#[derive(Row, serde::Serialize)]
#[row(table = "t")]
struct SkippedKey {
    #[row(primary_key)]
    id: u64,
    #[serde(default, skip)]
    #[row(unique)]
    a: u8,
}

#[derive(Row, Clone, serde::Serialize, serde::Deserialize)]
#[row(table = "t")]
struct SkippedColumn {
    #[row(primary_key)]
    id: u64,
    #[serde(default, skip_serializing)]
    password_hash: String,
}

fn main() {}
