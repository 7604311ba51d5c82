//! Writes the memoized function and the accessor of its cache.
//!
//! An attribute cannot see whether its function is in an `impl`. If it is known to be, the function calls
//! `Self::NAME_cache()`, which has a cache for each instance of the `impl`. Otherwise the two find one cache by an
//! id that they share. That would be wrong in a generic `impl`, so there the code does not compile.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, Ident, ItemFn, Path, Result, ReturnType, Signature, Stmt, Type, parse_quote};

use crate::arguments::Arguments;
use crate::generics;
use crate::key::Key;
use crate::options::Options;
use crate::syntax::{TypeFacts, mentions, ungrouped, with_static_lifetimes};

pub(crate) fn memoize(options: Options, mut function: ItemFn) -> Result<TokenStream> {
    let returned = match &function.sig.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, ty) => (**ty).clone(),
    };
    check(&function.sig, &returned)?;
    generics::check(&function.sig, &options)?;

    let (library, calls) = (&options.library, &options.builder_calls);
    let in_impl = is_in_impl(&function.sig, &options);
    let mut arguments = Arguments::read(&mut function.sig, &options)?;
    let key = Key::join(std::mem::take(&mut arguments.key_parts))?;
    let (owned, value) = (&key.owned, value_type(&returned, library));
    let name = function.sig.ident.unraw().to_string();
    let accessor = format_ident!("{name}_cache", span = function.sig.ident.span());
    let (site, sibling) = site(in_impl, library);
    let slot = match in_impl {
        true => quote!(slot_in_impl),
        false => quote!(slot),
    };
    let find = quote! {
        #site
        let __memoize_options = || #library::Cache::<#owned, #value>::builder().name(#name) #calls;
        #library::__private::cache_in(__MEMOIZE_SITE.#slot(&__memoize_options), #name, __memoize_options)
    };

    let cache = Ident::new("cache", Span::mixed_site());
    let find_in_function = match in_impl {
        true => quote!(Self::#accessor()),
        false => quote!({ #find }),
    };
    let fetch = fetch(&function, &returned, &arguments);
    let (before_lookup, lookup) = (&arguments.before_lookup, key.lookup());
    let call = match function.sig.asyncness {
        Some(_) => quote!(#cache.get_or_fetch_async(#lookup, #fetch).await),
        None => quote!(#cache.get_or_fetch(#lookup, #fetch)),
    };
    let body = quote! {
        #[allow(unused_imports)]
        use #library::__private as __memoize;
        let #cache = #find_in_function;
        #before_lookup
        #call
    };
    function.block.stmts = vec![Stmt::Expr(syn::Expr::Verbatim(body), None)];

    let (visibility, doc) = (&function.vis, format!("The cache of `{name}`'s results."));
    let hasher = options.has_hasher.then(|| {
        quote!(
            impl ::core::hash::BuildHasher + ::core::marker::Send + ::core::marker::Sync + 'static
        )
    });
    Ok(quote! {
        #function
        #sibling

        #[doc = #doc]
        #[allow(dead_code, non_snake_case, clippy::type_complexity)]
        #visibility fn #accessor() -> &'static #library::Cache<#owned, #value, #hasher> {
            #find
        }
    })
}

fn is_in_impl(signature: &Signature, options: &Options) -> bool {
    let (calls, this) = (
        &options.builder_calls,
        Ident::new("Self", Span::call_site()),
    );
    options.in_impl || signature.receiver().is_some() || mentions(quote!(#signature #calls), &this)
}

/// The static that holds the cache, and an item that must stand beside the function.
fn site(in_impl: bool, library: &Path) -> (TokenStream, Option<TokenStream>) {
    /// Tells apart the functions that one call of a `macro_rules!` declares.
    static EXPANSIONS: AtomicU64 = AtomicU64::new(0);

    let site = quote!(#library::__private::Site);
    let number = EXPANSIONS.fetch_add(1, Relaxed);
    let id = quote!(
        ::core::concat!(::core::module_path!(), ::core::file!(), ::core::line!(), ":", #number)
    );
    // This fails twice where an `impl`'s type or const parameters are in scope, and nowhere else. `use<>` breaks a
    // rule of the language. The closure only sets off a lint, which could be capped, but which can say what to write.
    let name = format_ident!("__memoize_check_{number}");
    let check = quote! {
        #[deny(const_evaluatable_unchecked, reason = "in a generic `impl`, write `#[memoize(in_impl, ..)]`")]
        fn #name() -> impl ::core::marker::Sized + use<> {
            [(); { let _ = || (); 0 }]
        }
    };
    let site = quote!(static __MEMOIZE_SITE: #site = #site::new(#id););
    (site, (!in_impl).then_some(check))
}

fn check(signature: &Signature, returned: &Type) -> Result<()> {
    if let Some(constness) = signature.constness {
        let message = "a `const fn` cannot use a cache; remove `const`";
        return Err(Error::new_spanned(constness, message));
    }
    let facts = TypeFacts::of(returned);
    if facts.has_impl_trait {
        let message = "the cache must name the type of its values; return a concrete type, and for \
                       a future write `async fn`";
        return Err(Error::new_spanned(returned, message));
    }
    if facts.borrows && matches!(ungrouped(returned), Type::Reference(_)) {
        let message = "a cached value outlives the call, so it cannot borrow; return an owned \
                       value or an `Arc`";
        return Err(Error::new_spanned(returned, message));
    }
    Ok(())
}

/// The type that the cache holds. The compiler works it out, and so sees through aliases.
fn value_type(returned: &Type, library: &Path) -> TokenStream {
    let runtime = quote!(#library::__private);
    // An error is not stored, so it may borrow from the arguments.
    let returned = with_static_lifetimes(returned);
    let [fallible, optional] = [quote!(FALLIBLE), quote!(OPTIONAL)].map(|layer| {
        quote!({
            #[allow(unused_imports)]
            use #runtime::NoLayer as _;
            #runtime::Layers::<#returned>::#layer
        })
    });
    quote_spanned!(returned.span()=> <#returned as #runtime::Returned<#fallible, #optional>>::Value)
}

/// The closure that runs the function's own body.
fn fetch(function: &ItemFn, returned: &Type, arguments: &Arguments) -> TokenStream {
    let (clones, patterns) = (&arguments.clones, &arguments.patterns);
    let body = &function.block.stmts;
    if function.sig.asyncness.is_none() {
        return quote!(|| -> #returned { #clones #patterns #(#body)* });
    }
    // An async block cannot declare its type. It takes that of its first `return`, which then guides
    // the body's `?` and coercions as a signature would.
    let never = Ident::new("never", Span::mixed_site());
    quote!(|| {
        #clones
        async move {
            if let ::core::option::Option::Some(#never) = ::core::option::Option::None::<#returned> {
                return #never;
            }
            #patterns
            #(#body)*
        }
    })
}
