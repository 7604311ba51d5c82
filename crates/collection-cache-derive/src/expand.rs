//! Writes the code for a table. The rules for values stay in the library, behind `__private`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::DeriveInput;

use crate::table::{Index, Table};

pub(crate) fn row(input: &DeriveInput, table: &Table) -> TokenStream {
    let (row, visibility, library) = (&input.ident, &input.vis, &table.library);
    let rows = quote!(#library::rows);

    let primary = &table.primary;
    let (primary_signature, fields) = (signature(table, primary), field_names(primary));
    let primary_key = key(table, primary, fields.iter().map(|field| quote!(&#field)));
    let primary_doc = format!("The primary key, `{}:...`.", table.prefix(primary));

    let types = primary.columns.iter().map(|column| &column.ty);
    let values = fields
        .iter()
        .map(|field| quote!(::core::clone::Clone::clone(&self.#field)));
    let (id_type, id, id_parts) = match fields.len() {
        1 => (quote!(#(#types)*), quote!(#(#values)*), vec![quote!(id)]),
        count => {
            let parts = (0..count).map(syn::Index::from).map(|at| quote!(&id.#at));
            (
                quote!((#(#types),*)),
                quote!((#(#values),*)),
                parts.collect(),
            )
        }
    };
    let id_key = key(table, primary, id_parts);

    let unique_functions = table.unique.iter().map(|index| {
        let doc = format!("The key of a unique index, `{}:...`.", table.prefix(index));
        let signature = signature(table, index);
        let arguments = field_names(index).into_iter().map(|field| quote!(&#field));
        let (asked, of_row) = (
            key(table, index, arguments),
            key_of(table, index, &quote!(row)),
        );
        quote! {
            #[doc = #doc]
            #visibility #signature -> #rows::UniqueKey<Self> {
                #rows::__private::unique(#asked, |row: &Self| #of_row)
            }
        }
    });
    let row_keys = table
        .indexes()
        .map(|index| key_of(table, index, &quote!(self)));

    quote! {
        #[allow(dead_code, non_snake_case, clippy::too_many_arguments)]
        impl #row {
            #[doc = #primary_doc]
            #visibility #primary_signature -> #rows::PrimaryKey<Self> {
                #rows::__private::primary(#primary_key)
            }

            #(#unique_functions)*
        }

        #[automatically_derived]
        impl #rows::Row for #row {
            type Id = #id_type;

            fn primary_key(&self) -> Self::Id {
                #id
            }

            fn key_for(id: &Self::Id) -> #rows::PrimaryKey<Self> {
                #rows::__private::primary(#id_key)
            }

            fn cache_keys(&self) -> ::std::vec::Vec<::std::string::String> {
                #rows::__private::all([#(#row_keys),*])
            }
        }
    }
}

fn field_names(index: &Index) -> Vec<&syn::Ident> {
    index.columns.iter().map(|column| &column.field).collect()
}

/// A nullable column is looked up by its value: no query by a unique index finds a NULL.
fn signature(table: &Table, index: &Index) -> TokenStream {
    let (function, library) = (index.function(), &table.library);
    let parameters = index.columns.iter().map(|column| {
        let (field, ty) = (&column.field, column.optional().unwrap_or(&column.ty));
        quote!(#field: impl #library::rows::ColumnValue<#ty>)
    });
    quote!(fn #function(#(#parameters),*))
}

fn key_of(table: &Table, index: &Index, row: &TokenStream) -> TokenStream {
    let fields = field_names(index).into_iter();
    key(table, index, fields.map(|field| quote!(&#row.#field)))
}

/// An expression for the key of `index` with these values.
fn key(table: &Table, index: &Index, values: impl IntoIterator<Item = TokenStream>) -> TokenStream {
    let (library, prefix) = (&table.library, table.prefix(index));
    let parts = values.into_iter().enumerate().map(|(position, value)| {
        // Where nothing can follow a value, a colon in it is not mistaken for a separator.
        match position + 1 == index.columns.len() && !table.extends(index) {
            true => quote_spanned!(index.span=> .verbatim(#value)),
            false => quote_spanned!(index.span=> .escaped(#value)),
        }
    });
    quote!(#library::rows::__private::KeyText::new(#prefix) #(#parts)*)
}
