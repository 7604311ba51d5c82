//! What the code that `#[memoize]` generates calls.

mod key;
mod opaque;
mod pattern;
mod site;
mod value;

pub use self::key::{CompositeKey, argument};
pub use self::opaque::{OpaqueKey, OpaqueRef};
pub use self::pattern::{NoKey, Pattern, PatternKey, Unwritten, Whole, Written};
pub use self::site::Site;
pub use self::value::{Layers, NoLayer, Returned};
