//! What the code that `#[memoize]` generates calls.

mod key;
mod site;
mod value;

pub use self::key::{CompositeKey, argument};
pub use self::site::Site;
pub use self::value::{Layers, NoLayer, Returned};
