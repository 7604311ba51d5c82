//! Database rows, cached by primary key and unique index.
//!
//! [`#[derive(Row)]`](macro@Row) generates a table's keys, and a [`RowCache`] runs your queries
//! when it has to. They are async closures, so any database library works.
//!
//! ```
//! use collection_cache_redis::{Row, RowCache, TieredCache};
//!
//! #[derive(Clone, serde::Serialize, serde::Deserialize, Row)]
//! #[row(table = "user")]
//! struct User {
//!     #[row(primary_key)]
//!     id: i64,
//!     #[row(unique)]
//!     email: String,
//! }
//!
//! # fn ann() -> User { User { id: 1, email: "ann@example.com".into() } }
//! # async fn select_by_id(_: i64) -> std::io::Result<Option<User>> { Ok(Some(ann())) }
//! # async fn select_by_email(_: &str) -> std::io::Result<Option<User>> { Ok(Some(ann())) }
//! # async fn update_user(_: &User) -> std::io::Result<()> { Ok(()) }
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let rows = RowCache::new(TieredCache::builder().name("users").connect().await?);
//!
//! let email = "ann@example.com";
//! let found = rows.find_unique(User::by_email(email), || select_by_email(email), select_by_id);
//! let old = found.await?.ok_or("no such user")?;
//!
//! let new = User { email: "ann@example.org".into(), ..old.clone() };
//! rows.update(&old, &new, || update_user(&new)).await?;
//! # Ok(()) }
//! ```

mod changes;
mod key;
mod read;
mod repeat;
mod write;

use std::fmt;
use std::sync::Arc;

pub use collection_cache_derive::Row;

pub use self::changes::Changes;
pub use self::key::{ColumnValue, PrimaryKey, UniqueKey};
use self::repeat::Repeats;
pub use self::write::WriteError;
use crate::{Cacheable, Encoding, Json, TieredCache};

/// For the code that `#[derive(Row)]` generates. It may change in any release.
#[doc(hidden)]
pub mod __private {
    pub use super::key::{KeyText, all, primary, unique};
}

/// A whole row of a table. [Derive it](macro@Row).
///
/// The derive also generates a function for each key, named after its fields.
///
/// ```
/// use collection_cache_redis::Row;
///
/// #[derive(Clone, serde::Serialize, serde::Deserialize, Row)]
/// #[row(table = "order_line", unique = (order_id, position))]
/// struct Line {
///     #[row(primary_key)]
///     id: u64,
///     order_id: u64,
///     position: u16,
/// }
///
/// assert_eq!(Line::by_id(7).as_ref(), "cache:orderLine:id:7");
/// assert_eq!(
///     Line::by_order_id_and_position(3, 1).as_ref(),
///     "cache:orderLine:orderId:position:3:1",
/// );
/// ```
pub trait Row: Cacheable {
    /// The type of the primary key; a tuple if it has several columns.
    type Id: Cacheable;

    /// The row's primary key, which is what an index entry holds.
    fn primary_key(&self) -> Self::Id;

    /// The key under which the row with this primary key is cached.
    fn key_for(id: &Self::Id) -> PrimaryKey<Self>;

    /// The row's own key, and its key in each unique index where it has no NULL.
    fn cache_keys(&self) -> Vec<String>;
}

/// Caches the rows of any number of tables in a [`TieredCache`], in any of its modes.
///
/// Make one when the program starts, and clone it: it remembers which invalidations to
/// [repeat](Self::transaction), until the last clone is dropped. See the [module](self) for an
/// example.
#[doc(alias = "CachedConn", alias = "sqlc")]
pub struct RowCache<C = Json> {
    shared: Arc<Shared<C>>,
}

struct Shared<C> {
    cache: TieredCache<C>,
    repeats: Repeats,
}

impl<C: Encoding> RowCache<C> {
    /// Keeps rows in `cache`, with its TTLs, and counts in its stats.
    pub fn new(cache: TieredCache<C>) -> Self {
        let repeats = Repeats::new(cache.clone());
        Self {
            shared: Arc::new(Shared { cache, repeats }),
        }
    }

    /// The cache underneath: for its stats, and for values that are not rows.
    pub fn cache(&self) -> &TieredCache<C> {
        &self.shared.cache
    }
}

impl<C> Clone for RowCache<C> {
    fn clone(&self) -> Self {
        Self {
            shared: Arc::clone(&self.shared),
        }
    }
}

impl<C> fmt::Debug for RowCache<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("RowCache").field(&self.shared.cache).finish()
    }
}
