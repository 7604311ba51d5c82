//! The atomic steps that run inside Redis. Each touches one key, so it suits any Cluster slot.
//!
//! They are sent whole, with `EVAL`. That costs a few hundred bytes a write, and no `SCRIPT FLUSH`,
//! restart or failover can make a write fail for want of its script.
//!
//! A script whose value the local tier keeps reads the key before and after it writes:
//! see [`local_tier`](super::local_tier).
//! None touches a key that it has deleted, which Redis refuses while the slot migrates.

use std::time::Duration;

use redis::Cmd;

use crate::codec::{Codec, lease_prefix};
use crate::net::Router;
use crate::settings::FOREVER;

/// How much of an old value [`swap`] compares. Leases, markers and integers
/// fit. Of longer values only undecodable ones are compared, where a false match costs one fetch.
const HEAD: usize = 1024;

/// Sets `old`: false if the key is absent, and empty if it is `foreign`, of another Redis type.
macro_rules! read_old {
    () => {
        "local old = redis.pcall('GET', KEYS[1])
        local foreign = type(old) == 'table'
        if foreign then old = '' end
        "
    };
}

/// Also sets `leased` and `present`, from the two flags that [`with_flags`] passes.
macro_rules! classify_old {
    () => {
        concat!(
            read_old!(),
            "local prefix = '",
            lease_prefix!(),
            "'
            local leased = old and old:sub(1, #prefix) == prefix
            local present = foreign or old and not leased
                and not (old == '*' and ARGV[1] == '1') and (old ~= '' or ARGV[2] == '1')
            "
        )
    };
}

const SET: &str = "redis.call('EXISTS', KEYS[1])
    redis.call('SET', KEYS[1], unpack(ARGV))
    return redis.call('EXISTS', KEYS[1])";

const SWAP: &str = concat!(
    read_old!(),
    "if foreign then return false end
    local head = old and old:sub(1, ARGV[2])
    if (head and '=' .. head or '') ~= ARGV[1] then return head end
    redis.call('SET', KEYS[1], unpack(ARGV, 3))
    return redis.call('EXISTS', KEYS[1])"
);

/// Also sets the two parts of a [`Version`]. `hash` is false unless the key is a string.
macro_rules! read_version {
    () => {
        concat!(
            read_old!(),
            "local now, ttl = redis.pcall('TIME'), redis.call('PTTL', KEYS[1])
            if now.err then return redis.error_reply('ERR `TIME` is refused; an ACL needs `+time`') end
            local deadline = ttl < 0 and 0 or now[1] * 1000 + math.floor(now[2] / 1000) + ttl
            local hash = old and not foreign and redis.sha1hex(old)
            "
        )
    };
}

const VERSION: &str = concat!(read_version!(), "return hash and {hash, deadline}");

/// Two readings of one deadline can differ by their rounding.
const REFRESH: &str = concat!(
    read_version!(),
    "if hash ~= ARGV[1] or math.abs(deadline - ARGV[2]) > 2 then return 0 end
    if not ARGV[3] then return redis.call('DEL', KEYS[1]) end
    redis.call('SET', KEYS[1], unpack(ARGV, 3))
    return redis.call('EXISTS', KEYS[1])"
);

/// It is kept short, because a large batch sends it for each key again and again.
const RENEW: &str = "if redis.pcall('GET', KEYS[1]) == ARGV[1] then
redis.call('SET', KEYS[1], unpack(ARGV)) end";

const RELEASE: &str = concat!(
    read_old!(),
    "return old == ARGV[1] and redis.call('DEL', KEYS[1]) or 0"
);

const UNTRACK: &str = "if redis.call('SET', KEYS[1], '', 'NX', 'PX', 1) then
    redis.call('DEL', KEYS[1]) end";

/// A refused write deletes a lease all the same: the load under it may have read the old row.
const SET_IF: &str = concat!(
    classify_old!(),
    "if (present and '1' or '0') ~= ARGV[3] then
        if leased then redis.call('DEL', KEYS[1]) end
        return 0
    end
    redis.call('SET', KEYS[1], unpack(ARGV, 4))
    return old and 1 or 2"
);

/// Returns the sum as text, because a Lua number cannot hold 64 bits.
const INCREMENT: &str = concat!(
    classify_old!(),
    "if present then
        local sum = redis.pcall('INCRBY', KEYS[1], ARGV[3])
        if type(sum) == 'table' then
            return (sum.err:find('not an integer') or sum.err:find('overflow')) and 0 or sum
        end
    else
        redis.call('SET', KEYS[1], unpack(ARGV, 3))
    end
    return redis.call('GET', KEYS[1])"
);

/// The hash of a key's value, and its deadline on the server's clock, or 0. A write changes the deadline
/// even if it stores the same bytes.
pub(super) type Version = (String, i64);

/// What a key must hold for [`swap`] to write, and how many of its bytes are compared.
pub(super) struct Expected(Vec<u8>, usize);

impl Expected {
    pub fn nothing() -> Self {
        Self(Vec::new(), HEAD)
    }

    pub fn bytes(bytes: &[u8]) -> Self {
        Self([b"=", &bytes[..bytes.len().min(HEAD)]].concat(), HEAD)
    }

    pub fn start(bytes: &[u8]) -> Self {
        Self([b"=", bytes].concat(), bytes.len())
    }
}

/// A value, and its TTL; or `None` to keep the key's deadline.
#[derive(Clone, Copy)]
pub(super) struct SetArgs<'a>(pub &'a [u8], pub Option<Duration>);

impl SetArgs<'_> {
    /// Ends `command` with the arguments of `SET` that follow the key.
    fn complete(self, mut command: Cmd) -> Cmd {
        command.arg(self.0);
        match self.1 {
            None => command.arg("KEEPTTL"),
            Some(ttl) if ttl >= FOREVER => &mut command,
            // Redis counts whole milliseconds, and refuses zero.
            Some(ttl) => command.arg("PX").arg((ttl.as_millis() as u64).max(1)),
        };
        command
    }
}

/// A plain `SET`, unless the key is to be `tracked` from then on.
pub(super) fn set(key: &[u8], write: SetArgs<'_>, tracked: bool) -> Cmd {
    write.complete(if tracked {
        eval(SET, key)
    } else {
        Router::on_key("SET", key)
    })
}

/// Replies 1 if it wrote, and otherwise with the start of what the key holds.
pub(super) fn swap(key: &[u8], expected: &Expected, write: SetArgs<'_>) -> Cmd {
    let mut command = eval(SWAP, key);
    command.arg(&expected.0[..]).arg(expected.1);
    write.complete(command)
}

/// Replies with the key's [`Version`], or with nil.
pub(super) fn version(key: &[u8]) -> Cmd {
    eval(VERSION, key)
}

/// Replaces the key's value if it still has this `version`, or with no `write` deletes it. Replies 1
/// if it did.
pub(super) fn refresh(key: &[u8], version: &Version, write: Option<SetArgs<'_>>) -> Cmd {
    let mut command = eval(REFRESH, key);
    command.arg(version);
    match write {
        Some(write) => write.complete(command),
        None => command,
    }
}

/// Gives the key a new `ttl` if it still holds `lease`.
pub(super) fn renew(key: &[u8], lease: &str, ttl: Duration) -> Cmd {
    SetArgs(lease.as_bytes(), Some(ttl)).complete(eval(RENEW, key))
}

/// Deletes the key if it still holds `lease`.
pub(super) fn release(key: &[u8], lease: &str) -> Cmd {
    let mut command = eval(RELEASE, key);
    command.arg(lease);
    command
}

/// Takes an absent key out of the tracking table, which only a change does.
pub(super) fn untrack(key: &[u8]) -> Cmd {
    eval(UNTRACK, key)
}

/// Writes if a value is `present` as asked. Replies 0 if it did not write, 1 if it replaced
/// something, and 2 if the key was absent.
pub(super) fn set_if<C>(key: &[u8], codec: &Codec<C>, present: bool, write: SetArgs<'_>) -> Cmd {
    let mut command = with_flags(eval(SET_IF, key), codec);
    command.arg(u8::from(present));
    write.complete(command)
}

/// Adds the decimal in `write`, or writes it if there is no value. Replies 0 if it cannot add.
pub(super) fn increment<C>(key: &[u8], codec: &Codec<C>, write: SetArgs<'_>) -> Cmd {
    write.complete(with_flags(eval(INCREMENT, key), codec))
}

fn eval(script: &str, key: &[u8]) -> Cmd {
    let mut command = redis::cmd("EVAL");
    command.arg(script).arg(1).arg(key);
    command
}

fn with_flags<C>(mut command: Cmd, codec: &Codec<C>) -> Cmd {
    command
        .arg(u8::from(codec.markers))
        .arg(u8::from(codec.empty_is_value));
    command
}
