//! What the attributes declare.

use proc_macro2::Span;
use quote::format_ident;
use syn::ext::IdentExt;
use syn::{GenericArgument, Ident, Path, PathArguments, Type};

pub(crate) struct Table {
    /// As it stands in keys.
    pub name: String,
    pub primary: Index,
    pub unique: Vec<Index>,
    /// Where `collection_cache_redis` is.
    pub library: Path,
}

/// The primary key, or a unique index.
pub(crate) struct Index {
    pub columns: Vec<Column>,
    /// The attribute that declares it.
    pub span: Span,
}

#[derive(Clone)]
pub(crate) struct Column {
    pub field: Ident,
    pub ty: Type,
    /// As it stands in keys.
    pub name: String,
}

impl Table {
    pub fn indexes(&self) -> impl Iterator<Item = &Index> {
        std::iter::once(&self.primary).chain(&self.unique)
    }

    /// How every key of `index` starts.
    pub fn prefix(&self, index: &Index) -> String {
        format!("cache:{}:{}", self.name, index.names().join(":"))
    }

    /// Whether a longer index starts with the same columns. A value with colons in it could then
    /// pass for the rest of that index's key.
    pub fn extends(&self, index: &Index) -> bool {
        self.indexes().any(|other| {
            other.columns.len() > index.columns.len() && other.names().starts_with(&index.names())
        })
    }
}

impl Index {
    pub fn names(&self) -> Vec<&str> {
        self.columns.iter().map(|column| &*column.name).collect()
    }

    pub fn fields(&self) -> Vec<String> {
        let field = |column: &Column| column.field.unraw().to_string();
        self.columns.iter().map(field).collect()
    }

    /// The name of the function that makes its keys.
    pub fn function(&self) -> Ident {
        let fields = self.fields().join("_and_");
        format_ident!("by_{fields}", span = self.span)
    }
}

impl Column {
    /// The `T` of a field that is written as `Option<T>`.
    pub fn optional(&self) -> Option<&Type> {
        let mut ty = &self.ty;
        // A type that has come through a `macro_rules!` is wrapped.
        while let Type::Group(group) = ty {
            ty = &group.elem;
        }
        let Type::Path(path) = ty else { return None };
        let last = path.path.segments.last()?;
        match &last.arguments {
            PathArguments::AngleBracketed(generic) if last.ident == "Option" => {
                match generic.args.first()? {
                    GenericArgument::Type(inner) => Some(inner),
                    _ => None,
                }
            }
            _ => None,
        }
    }
}
