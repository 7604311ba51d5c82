//! Values that have been decoded, and are shared without their type.

use std::any::Any;
use std::sync::Arc;

use crate::Cacheable;

/// A value of any type, or `None` for "not found".
pub(crate) type Decoded = Option<Arc<dyn Any + Send + Sync>>;

pub(crate) fn decoded<T: Cacheable>(value: Option<&T>) -> Decoded {
    value.map(|value| Arc::new(value.clone()) as _)
}

/// `None` if the value is of another type.
pub(super) fn typed<T: Cacheable>(value: &Decoded) -> Option<Option<T>> {
    match value {
        Some(value) => value.downcast_ref().cloned().map(Some),
        None => Some(None),
    }
}
