//! A cache that outlives its process. Run `cargo run --example warm_restart` twice within a minute:
//! the second run fetches nothing. An argument names the file.

use std::convert::Infallible;
use std::error::Error;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use collection_cache::{Cache, SnapshotErrorKind};

fn slow_lookup(id: u32) -> Result<String, Infallible> {
    thread::sleep(Duration::from_millis(100));
    Ok(format!("user {id}"))
}

fn main() -> Result<(), Box<dyn Error>> {
    let default = || env::temp_dir().join("warm_restart.snapshot");
    let path = env::args_os().nth(1).map_or_else(default, PathBuf::from);
    let users: Cache<u32, String> = Cache::builder().ttl(Duration::from_secs(60)).build()?;

    // A cache can always start cold, so a bad snapshot is no reason to stop.
    match users.load(&path) {
        Ok(added) => println!("loaded {added} entries"),
        Err(error) if error.kind() == SnapshotErrorKind::NotFound => println!("first start"),
        Err(error) => eprintln!("starting cold: {error}"),
    }

    for id in 1..=5 {
        let name = users.take(&id, || slow_lookup(id))?;
        let left = users.expires_in(&id).unwrap_or_default();
        println!("{name} has {left:.1?} left");
    }
    println!("{} fetches", users.stats().loads);

    println!("saved {} entries to {}", users.save(&path)?, path.display());
    Ok(())
}
