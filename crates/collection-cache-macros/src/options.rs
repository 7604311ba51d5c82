//! Reads what is between the attribute's parentheses.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::ext::IdentExt;
use syn::parse::{Parse, ParseStream};
use syn::{Error, Expr, Ident, Path, Result, Token, parenthesized, parse_quote, token};

/// The options that keep a cache from growing without end.
const BOUNDS: [&str; 6] = ["limit", "weight_limit", "pool", "ttl", "ttl_by", "idle"];

pub(crate) struct MemoizeOptions {
    /// The calls on the builder, as in `.limit(10).parallel_reads()`.
    pub(crate) builder_calls: TokenStream,
    pub(crate) has_hasher: bool,
    pub(crate) skipped: Vec<Ident>,
    /// The `self` in `key(self)`.
    pub(crate) keyed_self: Option<Ident>,
    pub(crate) library: Path,
}

impl Parse for MemoizeOptions {
    fn parse(input: ParseStream) -> Result<Self> {
        let mut options = Self {
            builder_calls: TokenStream::new(),
            has_hasher: false,
            skipped: Vec::new(),
            keyed_self: None,
            library: parse_quote!(::collection_cache),
        };
        let mut given = Vec::new();
        while !input.is_empty() {
            let name = Ident::parse_any(input)?;
            if given.contains(&name) {
                let message = format!("`{name}` is given twice; remove one");
                return Err(Error::new(name.span(), message));
            }
            options.read(&name, input)?;
            given.push(name);
            if !input.is_empty() {
                input.parse::<Token![,]>()?;
            }
        }
        if !given
            .iter()
            .any(|it| BOUNDS.iter().any(|bound| it == bound))
        {
            let message = "this cache would grow without end; give it a `limit`, `weight_limit`, \
                           `ttl`, `ttl_by` or `idle`, as in `#[memoize(limit = 10_000)]`";
            return Err(Error::new(Span::call_site(), message));
        }
        Ok(options)
    }
}

impl MemoizeOptions {
    fn read(&mut self, name: &Ident, input: ParseStream) -> Result<()> {
        if name == "crate" {
            input.parse::<Token![=]>()?;
            self.library = input.parse()?;
        } else if name == "skip" {
            let message = "`skip` takes the names of arguments, as in `skip(db, self)`";
            self.skipped = names(input).map_err(|_| Error::new(name.span(), message))?;
        } else if name == "key" {
            let message = "only `key(self)` is allowed: the other arguments are in the key, unless \
                           `skip` names them";
            match names(input).as_deref() {
                Ok([only]) if only == "self" => self.keyed_self = Some(only.clone()),
                _ => return Err(Error::new(name.span(), message)),
            }
        } else {
            let arguments = builder_arguments(input)?;
            self.builder_calls.extend(quote!(.#name(#(#arguments),*)));
            self.has_hasher |= name == "hasher";
        }
        Ok(())
    }
}

fn names(input: ParseStream) -> Result<Vec<Ident>> {
    let list;
    parenthesized!(list in input);
    let names = list.parse_terminated(Ident::parse_any, Token![,])?;
    Ok(Vec::from_iter(names))
}

/// Reads `= a`, `= (a, b)`, `(a, b)` or nothing. No method of the builder takes a tuple.
fn builder_arguments(input: ParseStream) -> Result<Vec<Expr>> {
    if input.parse::<Option<Token![=]>>()?.is_some() {
        return Ok(match input.parse()? {
            Expr::Tuple(tuple) => Vec::from_iter(tuple.elems),
            single => vec![single],
        });
    }
    if !input.peek(token::Paren) {
        return Ok(Vec::new());
    }
    let list;
    parenthesized!(list in input);
    let arguments = list.parse_terminated(Expr::parse, Token![,])?;
    Ok(Vec::from_iter(arguments))
}
