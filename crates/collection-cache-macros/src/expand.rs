//! Writes the memoized function and the accessor of its cache.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Error, Ident, ItemFn, Result, ReturnType, Signature, Stmt, Type, parse_quote};

use crate::arguments::Arguments;
use crate::generics;
use crate::key::Key;
use crate::options::MemoizeOptions;
use crate::syntax::{TypeFacts, ungrouped, unique_number, with_static_lifetimes};

pub(crate) fn memoize(options: MemoizeOptions, mut function: ItemFn) -> Result<TokenStream> {
    let returned = match &function.sig.output {
        ReturnType::Default => parse_quote!(()),
        ReturnType::Type(_, ty) => (**ty).clone(),
    };
    check(&function.sig, &returned)?;
    generics::check(&function.sig, &options)?;

    let library = &options.library;
    let runtime = quote!(#library::__private);
    let mut arguments = Arguments::read(&mut function.sig, &options, &runtime)?;
    let key = Key::join(std::mem::take(&mut arguments.key_parts))?;
    let (owned, value) = (&key.owned, value_type(&returned, &runtime));
    let name = function.sig.ident.unraw().to_string();
    let (id, types) = (site_id(), quote!(#owned, #value));
    let find = |is_generic| find_cache(&name, &id, is_generic, &types, &options);
    let accessor = format_ident!("{name}_cache", span = function.sig.ident.span());
    let find_in_accessor = find(false);
    let find_in_function = match generics::is_generic(&function.sig) {
        // A site can tell the instances of the `impl` around a generic function apart only by their names.
        true if function.sig.receiver().is_some() => quote!(Self::#accessor()),
        is_generic => find(is_generic),
    };

    let cache = Ident::new("cache", Span::mixed_site());
    let fetch = fetch(&function, &returned, &arguments);
    let (before_lookup, lookup) = (&arguments.before_lookup, key.lookup(&runtime));
    let call = match function.sig.asyncness {
        Some(_) => quote!(#cache.get_or_fetch_async(#lookup, #fetch).await),
        None => quote!(#cache.get_or_fetch(#lookup, #fetch)),
    };
    let body = quote! {
        let #cache = { #find_in_function };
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
    let siblings = &arguments.siblings;
    Ok(quote! {
        #function
        #siblings

        #[doc = #doc]
        #[allow(dead_code, non_snake_case, clippy::type_complexity)]
        #visibility fn #accessor() -> &'static #library::Cache<#owned, #value, #hasher> {
            #find_in_accessor
        }
    })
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
fn value_type(returned: &Type, runtime: &TokenStream) -> TokenStream {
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

/// An expression for a string that no other memoized function has.
fn site_id() -> TokenStream {
    let expansion = unique_number();
    quote!(::core::concat!(::core::file!(), ":", ::core::line!(), ":", #expansion))
}

/// Statements that give the `&'static Cache`, for the function or for its accessor.
fn find_cache(
    name: &str,
    id: &TokenStream,
    is_generic: bool,
    types: &TokenStream,
    options: &MemoizeOptions,
) -> TokenStream {
    let (library, calls) = (&options.library, &options.builder_calls);
    let site = quote!(#library::__private::Site);
    quote! {
        static __MEMOIZE_SITE: #site = #site::new(#name, #id, #is_generic);
        __MEMOIZE_SITE.cache(|| #library::Cache::<#types>::builder().name(#name) #calls)
    }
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
