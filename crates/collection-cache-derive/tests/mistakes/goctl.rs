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

struct Bytes;

#[derive(Row)]
#[row(table = "t", goctl())]
struct NoAdapter {
    #[row(primary_key)]
    id: u64,
    avatar: Option<Bytes>,
}

#[derive(Row)]
#[row(table = "t", goctl(), escaped = (id))]
struct Escaped {
    #[row(primary_key)]
    id: String,
}

#[derive(Row, serde::Serialize)]
#[row(table = "t", goctl())]
struct OtherAdapter {
    #[row(primary_key)]
    id: u64,
    #[serde(with = "serde_bytes")]
    avatar: Vec<u8>,
}

mod serde_bytes {
    pub fn serialize<S: serde::Serializer>(bytes: &[u8], to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(bytes)
    }
}

fn main() {}
