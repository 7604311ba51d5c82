//! Which Redis commands are lookups, and where their keys are.
//!
//! Lookups are the commands that Redis marks read-only, and those that return a value as they change
//! its lifetime. Commands that ask only about a key's bookkeeping, such as `TTL` and `TYPE`, are left
//! out: clients send them beside a `GET`, and they would count as a second lookup that always hits.

/// The keys among the `arguments` of `command`, which is in upper case, if it is a lookup.
pub(super) fn read_keys<'a>(command: &[u8], arguments: &'a [&'a [u8]]) -> Option<&'a [&'a [u8]]> {
    let length = arguments.len();
    let (start, count) = match str::from_utf8(command).ok()? {
        "GET" | "GETEX" | "GETDEL" | "GETRANGE" | "SUBSTR" | "STRLEN" | "DUMP" | "SORT_RO"
        | "GETBIT" | "BITCOUNT" | "BITPOS" | "BITFIELD_RO" | "JSON.GET" => (0, 1),
        "HGET" | "HMGET" | "HGETALL" | "HGETEX" | "HGETDEL" | "HKEYS" | "HVALS" | "HLEN"
        | "HEXISTS" | "HSTRLEN" | "HRANDFIELD" | "HSCAN" => (0, 1),
        "LRANGE" | "LINDEX" | "LLEN" | "LPOS" | "XRANGE" | "XREVRANGE" | "XLEN" | "SMEMBERS"
        | "SISMEMBER" | "SMISMEMBER" | "SCARD" | "SRANDMEMBER" | "SSCAN" => (0, 1),
        "ZRANGE" | "ZRANGEBYSCORE" | "ZRANGEBYLEX" | "ZREVRANGE" | "ZREVRANGEBYSCORE"
        | "ZREVRANGEBYLEX" | "ZSCORE" | "ZMSCORE" | "ZRANK" | "ZREVRANK" | "ZCARD" | "ZCOUNT"
        | "ZLEXCOUNT" | "ZRANDMEMBER" | "ZSCAN" => (0, 1),
        "GEOPOS" | "GEODIST" | "GEOHASH" | "GEOSEARCH" => (0, 1),
        "GEORADIUS_RO" | "GEORADIUSBYMEMBER_RO" => (0, 1),
        "LCS" => (0, 2),
        "MGET" | "EXISTS" | "SINTER" | "SUNION" | "SDIFF" | "PFCOUNT" => (0, length),
        "JSON.MGET" => (0, length.saturating_sub(1)),
        // The first argument says how many keys follow it.
        "SINTERCARD" | "ZINTER" | "ZINTERCARD" | "ZUNION" | "ZDIFF" => {
            let count = arguments.first().and_then(|it| str::from_utf8(it).ok());
            (1, count.and_then(|it| it.parse().ok()).unwrap_or(0))
        }
        // The word `STREAMS` is followed by the keys, and then by as many IDs.
        "XREAD" => {
            let is_marker = |it: &&[u8]| it.eq_ignore_ascii_case(b"STREAMS");
            let marker = arguments.iter().position(is_marker);
            let start = marker.map_or(length, |at| at + 1);
            (start, (length - start) / 2)
        }
        _ => return None,
    };
    Some(&arguments[start.min(length)..start.saturating_add(count).min(length)])
}
