//! What the code that `#[memoize]` generates calls.

mod key;
mod opaque;
mod site;
mod value;

pub use self::key::{CompositeKey, Held, argument};
pub use self::opaque::{OpaqueKey, OpaqueRef};
pub use self::site::{Site, cache_in};
pub use self::value::{Layers, NoLayer, Returned};
