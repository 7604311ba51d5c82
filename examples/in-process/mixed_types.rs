//! One cache that holds values of several types: `cargo run --example mixed_types`.
//!
//! Where the types are known, an enum is simplest, and with serde's derives it can be saved in a
//! snapshot. Where any module may bring its own, store `Arc<dyn Any>`.

use std::any::{Any, TypeId};
use std::error::Error;
use std::sync::Arc;

use collection_cache::{Cache, ConfigError};

#[derive(Clone, Debug)]
enum Setting {
    Flag(bool),
    Text(String),
}

fn with_an_enum() -> Result<(), ConfigError> {
    let settings = Cache::builder().name("settings").build()?;
    settings.insert("dark", Setting::Flag(true));
    settings.insert("motto", Setting::Text("be quick".to_owned()));

    for key in ["dark", "motto", "font"] {
        match settings.get(key) {
            Some(Setting::Flag(on)) => println!("{key} is {}", if on { "on" } else { "off" }),
            Some(Setting::Text(text)) => println!("{key} is {text:?}"),
            None => println!("{key} is not set"),
        }
    }
    Ok(())
}

type Anything = Arc<dyn Any + Send + Sync>;

/// The type is part of the key, so two types never meet under one name.
struct AnyCache(Cache<(TypeId, String), Anything>);

impl AnyCache {
    fn take<T, E>(&self, name: &str, fetch: impl FnOnce() -> Result<T, E>) -> Result<Arc<T>, Arc<E>>
    where
        T: Any + Send + Sync,
        E: Send + Sync + 'static,
    {
        let key = (TypeId::of::<T>(), name.to_owned());
        let value = self.0.take(&key, || Ok(Arc::new(fetch()?) as Anything))?;
        Ok(value.downcast().expect("the key names the type"))
    }
}

fn with_any() -> Result<(), Box<dyn Error>> {
    let cache = AnyCache(Cache::builder().name("anything").limit(1_000).build()?);
    for _ in 0..2 {
        let port: Arc<u16> = cache.take("server", || "8080".parse())?;
        let address: Arc<std::net::IpAddr> = cache.take("server", || "::1".parse())?;
        println!("the server is at {address}, port {port}");
    }
    println!("four takes made {} fetches", cache.0.stats().loads);
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    with_an_enum()?;
    with_any()
}
