//! Keys an argument such as `Path(id): Path<u64>` by its names, if its type cannot be a key.
//!
//! The compiler decides that, through a constant in the type of the cache. Such a constant cannot
//! name a parameter of the `impl`, and an attribute does not see the `impl`. So inside one, a type that
//! may have such a parameter is the key whole.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::spanned::Spanned;
use syn::visit_mut::{self, VisitMut};
use syn::{Attribute, GenericArgument, Ident, Macro, Pat, PatIdent, Path, PathArguments, Type};

use crate::key::Key;
use crate::syntax::{TypeFacts, ungrouped, unique_number};

/// Names that are not taken for parameters of an `impl`.
const PLAIN_TYPES: &str =
    "String str bool char f32 f64 i8 i16 i32 i64 i128 isize u8 u16 u32 u64 u128 usize";

pub(crate) struct KeyedPattern<'a> {
    /// It has no `mut`, which only the function's body needs.
    pattern: Pat,
    ty: &'a Type,
    names: Vec<PatIdent>,
    /// The library's `Pattern` type for this argument.
    selected: TokenStream,
    /// An item that must stand beside the function.
    pub(crate) sibling: TokenStream,
}

impl<'a> KeyedPattern<'a> {
    /// Returns `None` if the argument is to be the key whole, whatever its type.
    pub(crate) fn of(pattern: &Pat, ty: &'a Type, runtime: &TokenStream) -> Option<Self> {
        let is_struct = matches!(pattern, Pat::TupleStruct(_) | Pat::Struct(_));
        if !is_struct || TypeFacts::of(ty).has_lifetime {
            return None;
        }
        let mut pattern = pattern.clone();
        let names = take_names(&mut pattern)?;
        let written = match type_of_names(&pattern, ty) {
            _ if names.is_empty() => quote!(#runtime::Written<()>),
            Some(ty) => quote!(#runtime::Written<#ty>),
            None => quote!(#runtime::Unwritten),
        };
        let (is_whole, sibling) = is_whole(ty, runtime);
        Some(Self {
            pattern,
            ty,
            names,
            selected: quote!(#runtime::Pattern<#is_whole, #ty, #written>),
            sibling,
        })
    }

    /// An expression that moves the key out of `argument`, and leaves the rest of it in place.
    pub(crate) fn make_key(&self, argument: &Ident) -> TokenStream {
        let (selected, pattern, names) = (&self.selected, &self.pattern, self.names_expression());
        quote!(if <#selected>::IS_WHOLE {
            <#selected>::key_of_whole(#argument)
        } else {
            let #pattern = #argument;
            <#selected>::key_of_names(#names)
        })
    }

    /// The part of the cache's key, given the variable that holds what `make_key` has made.
    pub(crate) fn key(&self, key: &Ident, runtime: &TokenStream) -> Key {
        let selected = &self.selected;
        let ty = quote!(<#selected as #runtime::PatternKey>::Key);
        Key::plain(ty, self.ty.span(), quote!((&#key)), runtime)
    }

    /// An expression that copies the names out of that variable, for `names_pattern` to bind.
    pub(crate) fn copy_names(&self, key: &Ident) -> TokenStream {
        let (selected, pattern, names) = (&self.selected, &self.pattern, self.names_expression());
        quote!(<#selected>::names(&#key, |#pattern| #names))
    }

    pub(crate) fn names_pattern(&self) -> TokenStream {
        let names = self.names.iter().map(|it| (&it.mutability, &it.ident));
        tuple_or_only(names.map(|(mutability, name)| quote!(#mutability #name)))
    }

    fn names_expression(&self) -> TokenStream {
        let names = self.names.iter().map(|it| &it.ident);
        tuple_or_only(names.map(|name| quote!(#name)))
    }
}

/// A constant expression for whether `ty` is the key whole, and an item that this needs beside the function.
fn is_whole(ty: &Type, runtime: &TokenStream) -> (TokenStream, TokenStream) {
    let is_key = quote!({
        #[allow(unused_imports)]
        use #runtime::NoKey as _;
        #runtime::Whole::<#ty>::IS_KEY
    });
    if !may_have_parameter(ty) {
        return (is_key, TokenStream::new());
    }
    // Beside a free function the constant is in scope, so the pattern compares with it. In an `impl` it is an
    // associated one, which may name parameters and is not in scope. The pattern is then a new name, and matches.
    let name = format_ident!("__MEMOIZE_IS_KEY_{}", unique_number());
    let sibling = quote! {
        #[doc(hidden)]
        const #name: ::core::primitive::bool = #is_key;
    };
    (quote!({ ::core::matches!(true, #name) }), sibling)
}

fn tuple_or_only(parts: impl Iterator<Item = TokenStream>) -> TokenStream {
    match &Vec::from_iter(parts)[..] {
        [only] => only.clone(),
        parts => quote!((#(#parts),*)),
    }
}

/// The names that a pattern binds, if they are certain and it moves each one. Their `mut` goes with them.
fn take_names(pattern: &mut Pat) -> Option<Vec<PatIdent>> {
    struct Names(Option<Vec<PatIdent>>);

    impl VisitMut for Names {
        fn visit_pat_ident_mut(&mut self, name: &mut PatIdent) {
            // `PhantomData` is spelt like a name, and is none.
            if name.by_ref.is_some() || name.ident.to_string().starts_with(char::is_uppercase) {
                self.0 = None;
            } else if let Some(names) = &mut self.0 {
                names.push(name.clone());
                name.mutability = None;
            }
            visit_mut::visit_pat_ident_mut(self, name);
        }

        fn visit_pat_or_mut(&mut self, _: &mut syn::PatOr) {
            self.0 = None;
        }

        fn visit_macro_mut(&mut self, _: &mut Macro) {
            self.0 = None;
        }

        // It may be a `cfg`.
        fn visit_attribute_mut(&mut self, _: &mut Attribute) {
            self.0 = None;
        }
    }

    let mut names = Names(Some(Vec::new()));
    names.visit_pat_mut(pattern);
    names.0
}

/// The type of the names in `W(a): W<A>` and `W((a, _, c)): W<(A, B, C)>`. It takes `W` for a wrapper
/// of its type argument.
fn type_of_names(pattern: &Pat, ty: &Type) -> Option<TokenStream> {
    let (Pat::TupleStruct(pattern), Type::Path(ty)) = (pattern, ungrouped(ty)) else {
        return None;
    };
    let PathArguments::AngleBracketed(generics) = &ty.path.segments.last()?.arguments else {
        return None;
    };
    let ([pattern], [GenericArgument::Type(ty)]) = (
        &Vec::from_iter(&pattern.elems)[..],
        &Vec::from_iter(&generics.args)[..],
    ) else {
        return None;
    };
    // `LEN` in `Digest<LEN>` may be a constant.
    if let Type::Path(it) = ungrouped(ty)
        && !(it.path.segments.last()?.ident.to_string()).contains(char::is_lowercase)
    {
        return None;
    }
    let fields = match (pattern, ungrouped(ty)) {
        (Pat::Tuple(pattern), Type::Tuple(ty)) if pattern.elems.len() == ty.elems.len() => {
            Vec::from_iter(pattern.elems.iter().zip(&ty.elems))
        }
        _ => vec![(*pattern, ty)],
    };
    let mut types = Vec::new();
    for (pattern, ty) in fields {
        match pattern {
            Pat::Ident(name) if name.subpat.is_none() => types.push(quote!(#ty)),
            Pat::Wild(_) => {}
            _ => return None,
        }
    }
    Some(tuple_or_only(types.into_iter()))
}

/// Whether a struct's type may name `Self` or a parameter of an `impl`, as `Wrapper<Item>` may.
fn may_have_parameter(ty: &Type) -> bool {
    struct Search(bool);

    impl VisitMut for Search {
        fn visit_path_mut(&mut self, path: &mut Path) {
            if let Some(first) = path.segments.first().filter(|it| it.arguments.is_none()) {
                let name = first.ident.to_string();
                self.0 |= match path.segments.len() {
                    1 => !PLAIN_TYPES.split(' ').any(|it| it == name),
                    _ => !name.starts_with(char::is_lowercase),
                };
            }
            visit_mut::visit_path_mut(self, path);
        }

        fn visit_macro_mut(&mut self, _: &mut Macro) {
            self.0 = true;
        }
    }

    // A pattern cannot take a parameter apart, so one name alone is a struct's.
    if let Type::Path(outer) = ungrouped(ty)
        && let Some(name) = outer.path.get_ident().filter(|_| outer.qself.is_none())
    {
        return name == "Self";
    }
    let mut search = Search(false);
    search.visit_type_mut(&mut ty.clone());
    search.0
}
