//! Gives a closure's error to the code that walks a chain of `source`s.

use std::error::Error as StdError;
use std::fmt;
use std::sync::Arc;

use self::sealed::{Boxed, Plain, View};

type DynError = dyn StdError + Send + Sync + 'static;

/// An error type that [`ErrorChain`] can have as its source. The compiler infers `Kind`.
///
/// That is any `std::error::Error`, and any type that wraps one without being one itself, such as
/// `anyhow::Error`, `eyre::Report` and `Box<dyn Error + Send + Sync>`.
pub trait AsError<Kind>: View<Kind> {}

impl<E: View<Kind>, Kind> AsError<Kind> for E {}

mod sealed {
    pub trait View<Kind>: Send + Sync + 'static {
        fn view(&self) -> &super::DynError;
    }

    // These two kinds keep the implementations below from overlapping.
    #[derive(Debug)]
    pub enum Plain {}
    #[derive(Debug)]
    pub enum Boxed {}
}

impl<E: StdError + Send + Sync + 'static> View<Plain> for E {
    fn view(&self) -> &DynError {
        self
    }
}

impl<E: AsRef<DynError> + Send + Sync + 'static> View<Boxed> for E {
    fn view(&self) -> &DynError {
        self.as_ref()
    }
}

/// A [`TakeError`](crate::TakeError) or [`WriteError`](crate::WriteError) whose `source` is the
/// error that caused it. Their method `with_causes` makes one, with the same message.
#[derive(Clone)]
pub struct ErrorChain {
    message: String,
    source: Arc<dyn AsRef<DynError> + Send + Sync>,
}

/// A cause, and the function that shows it as a standard error.
struct ViewedError<E> {
    error: Arc<E>,
    view: fn(&E) -> &DynError,
}

impl<E> AsRef<DynError> for ViewedError<E> {
    fn as_ref(&self) -> &DynError {
        (self.view)(&self.error)
    }
}

impl ErrorChain {
    pub(crate) fn new<E: AsError<Kind>, Kind>(message: String, error: Arc<E>) -> Self {
        let view = <E as View<Kind>>::view;
        let source = Arc::new(ViewedError { error, view });
        Self { message, source }
    }
}

impl StdError for ErrorChain {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some((*self.source).as_ref())
    }
}

impl fmt::Display for ErrorChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl fmt::Debug for ErrorChain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ErrorChain")
            .field("message", &self.message)
            .field("source", &(*self.source).as_ref())
            .finish()
    }
}
