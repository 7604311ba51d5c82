//! Reads the attributes, and points at the one that is wrong.

use proc_macro2::{Span, TokenTree};
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{
    Attribute, Data, DeriveInput, Error, Field, Fields, Ident, LitStr, Path, Result, Token,
    parenthesized, parse_quote, token,
};

use crate::names;
use crate::table::{Column, Index, Table};

/// The attributes so far.
#[derive(Default)]
struct Declared {
    table: Option<String>,
    library: Option<Path>,
    columns: Vec<Column>,
    primary: Option<Index>,
    unique: Vec<Index>,
}

pub(crate) fn table(input: &DeriveInput) -> Result<Table> {
    let mut declared = Declared::default();
    for field in fields(input)? {
        declared.read_field(field)?;
    }
    for attribute in named(&input.attrs, "row") {
        attribute.parse_nested_meta(|option| declared.read_table_option(&option))?;
    }

    let missing = |message| {
        let attribute = named(&input.attrs, "row").next();
        Error::new(
            attribute.map_or(Span::call_site(), |it| it.path().span()),
            message,
        )
    };
    let table = Table {
        name: (declared.table)
            .ok_or_else(|| missing("the table has no name; add `#[row(table = \"name\")]`"))?,
        primary: (declared.primary).ok_or_else(|| {
            missing("the table has no primary key; add `#[row(primary_key)]` to a field")
        })?,
        unique: declared.unique,
        library: (declared.library).unwrap_or_else(|| parse_quote!(::collection_cache_redis)),
    };
    check(&table)?;
    Ok(table)
}

fn fields(input: &DeriveInput) -> Result<&Fields> {
    if !input.generics.params.is_empty() {
        let message = "a row cannot be generic: its types would share the table's keys";
        return Err(Error::new_spanned(&input.generics, message));
    }
    match &input.data {
        Data::Struct(data) if matches!(data.fields, Fields::Named(_)) => Ok(&data.fields),
        _ => Err(Error::new(
            Span::call_site(),
            "`Row` needs a struct with named fields",
        )),
    }
}

impl Declared {
    fn read_field(&mut self, field: &Field) -> Result<()> {
        let (mut name, mut primary, mut unique) = (None, None, None);
        for attribute in named(&field.attrs, "row") {
            attribute.parse_nested_meta(|option| {
                let flag = if option.path.is_ident("column") {
                    return set_once(&mut name, read_name(&option)?, &option);
                } else if option.path.is_ident("primary_key") {
                    &mut primary
                } else if option.path.is_ident("unique") {
                    &mut unique
                } else {
                    return Err(option.error(
                        "unknown option; a field takes `primary_key`, `unique` and \
                         `column = \"name\"`",
                    ));
                };
                if !option.input.is_empty() && !option.input.peek(Token![,]) {
                    return Err(option.error(
                        "on a field this takes no value; a key of several fields goes on the struct",
                    ));
                }
                set_once(flag, option.path.span(), &option)
            })?;
        }

        let ident = field.ident.clone().expect("the fields are named");
        if let Some(skip) = named(&field.attrs, "serde").find_map(skip) {
            let message = format!(
                "serde skips `{ident}`, so a cached row would come back without it; store it, or \
                 move it to a type that wraps the row"
            );
            return Err(Error::new(skip, message));
        }
        let column = Column {
            name: name.unwrap_or_else(|| names::in_key(&ident.unraw().to_string())),
            field: ident,
            ty: field.ty.clone(),
        };
        let index = |span| Index {
            columns: vec![column.clone()],
            span,
        };
        if let Some(span) = primary {
            self.set_primary(index(span))?;
        }
        self.unique.extend(unique.map(index));
        self.columns.push(column);
        Ok(())
    }

    fn read_table_option(&mut self, option: &ParseNestedMeta<'_>) -> Result<()> {
        if option.path.is_ident("table") {
            set_once(&mut self.table, read_name(option)?, option)
        } else if option.path.is_ident("crate") {
            set_once(&mut self.library, option.value()?.parse()?, option)
        } else if option.path.is_ident("primary_key") {
            self.set_primary(self.read_index(option)?)
        } else if option.path.is_ident("unique") {
            self.unique.push(self.read_index(option)?);
            Ok(())
        } else {
            Err(option.error(
                "unknown option; the struct takes `table = \"name\"`, `primary_key = (a, b)`, \
                 `unique = (a, b)` and `crate = path`",
            ))
        }
    }

    fn read_index(&self, option: &ParseNestedMeta<'_>) -> Result<Index> {
        let no_fields = || option.error("list the key's fields after an equals sign: `= (a, b)`");
        // Not `unique(a, b)`: Clippy would take a field that is in two indexes for a duplicate.
        if option.value().is_err() || !option.input.peek(token::Paren) {
            return Err(no_fields());
        }
        let list;
        parenthesized!(list in option.input);
        let mut columns = Vec::<Column>::new();
        for ident in list.parse_terminated(Ident::parse_any, Token![,])? {
            let is_it = |column: &Column| column.field.unraw() == ident.unraw();
            let wrong = |message| Err(Error::new(ident.span(), message));
            match self.columns.iter().find(|column| is_it(column)) {
                None => return wrong(format!("the struct has no field `{ident}`")),
                Some(_) if columns.iter().any(is_it) => {
                    return wrong(format!("`{ident}` is in this key twice"));
                }
                Some(column) => columns.push(column.clone()),
            }
        }
        if columns.is_empty() {
            return Err(no_fields());
        }
        let span = option.path.span();
        Ok(Index { columns, span })
    }

    fn set_primary(&mut self, index: Index) -> Result<()> {
        let span = index.span;
        match self.primary.replace(index) {
            None => Ok(()),
            Some(_) => Err(Error::new(
                span,
                "a second primary key; for one of several fields, put \
                 `#[row(primary_key = (a, b))]` on the struct",
            )),
        }
    }
}

/// The mistakes that no attribute shows alone.
fn check(table: &Table) -> Result<()> {
    for (position, index) in table.indexes().enumerate() {
        let wrong = |message: String| Err(Error::new(index.span, message));
        for column in &index.columns {
            let field = &column.field;
            if column.name.is_empty() {
                return wrong(format!("`{field}` needs a name: `column = \"name\"`"));
            }
            if position == 0 && column.optional().is_some() {
                return wrong(format!(
                    "`{field}` is an `Option`, but a primary key is never NULL"
                ));
            }
        }
        for earlier in table.indexes().take(position) {
            if earlier.names() == index.names() {
                let prefix = table.prefix(index);
                return wrong(format!("the keys `{prefix}:...` are declared twice"));
            }
            if earlier.function() == index.function() {
                let function = index.function();
                return wrong(format!(
                    "another key also generates `{function}`; rename one of the fields"
                ));
            }
        }
    }
    Ok(())
}

fn read_name(option: &ParseNestedMeta<'_>) -> Result<String> {
    let literal: LitStr = option.value()?.parse()?;
    Some(names::in_key(&literal.value()))
        .filter(|name| !name.is_empty())
        .ok_or_else(|| Error::new(literal.span(), "the name is empty"))
}

fn set_once<T>(slot: &mut Option<T>, value: T, option: &ParseNestedMeta<'_>) -> Result<()> {
    match slot.replace(value) {
        None => Ok(()),
        Some(_) => Err(Error::new_spanned(
            &option.path,
            "this option is given twice",
        )),
    }
}

fn named<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a Attribute> {
    attributes.iter().filter(move |it| it.path().is_ident(name))
}

/// The option, if any, by which a `#[serde(...)]` keeps its field from coming out of the cache.
fn skip(serde: &Attribute) -> Option<Span> {
    let skips = |token: &TokenTree| {
        matches!(token, TokenTree::Ident(word)
            if word == "skip" || word == "skip_serializing" || word == "skip_deserializing")
    };
    let options = serde.meta.require_list().ok()?.tokens.clone();
    options.into_iter().find(skips).map(|word| word.span())
}
