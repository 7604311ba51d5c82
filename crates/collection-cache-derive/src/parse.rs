//! Reads the attributes, and points at the one that is wrong.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::meta::ParseNestedMeta;
use syn::parse::Parser;
use syn::spanned::Spanned;
use syn::{
    Attribute, Data, DeriveInput, Error, Field, Fields, Ident, LitStr, Meta, Path, Result, Token,
    parenthesized, parse_quote, token,
};

use crate::names;
use crate::serde_options::{find_option, options};
use crate::table::{ColumnDef, KeyDef, TableDef};

/// What the attributes that have been read so far declare.
#[derive(Default)]
struct RowAttributes {
    table: Option<LitStr>,
    goctl: Option<GoctlOptions>,
    library: Option<Path>,
    columns: Vec<ColumnDef>,
    primary: Option<KeyDef>,
    unique: Vec<KeyDef>,
    escaped: Vec<KeyDef>,
}

/// The flags that goctl was run with.
#[derive(Default)]
struct GoctlOptions {
    database: Option<LitStr>,
    prefix: Option<LitStr>,
}

pub(crate) fn table(input: &DeriveInput, fields: &Fields) -> Result<TableDef> {
    let mut declared = RowAttributes::default();
    for field in fields {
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
    let name = (declared.table)
        .ok_or_else(|| missing("the table has no name; add `#[row(table = \"name\")]`"))?;
    let mut table = TableDef {
        key_start: match &declared.goctl {
            Some(goctl) => goctl.key_start(&name)?,
            None => format!("cache:{}", names::in_key(&name.value())),
        },
        goctl: declared.goctl.is_some(),
        primary: (declared.primary).ok_or_else(|| {
            missing("the table has no primary key; add `#[row(primary_key)]` to a field")
        })?,
        unique: declared.unique,
        library: (declared.library).unwrap_or_else(|| parse_quote!(::collection_cache_redis)),
    };
    // The style of the names is known only now, as the struct's attributes are read last.
    let in_key = match table.goctl {
        true => names::in_goctl_key,
        false => names::in_key,
    };
    for index in std::iter::once(&mut table.primary).chain(&mut table.unique) {
        for column in &mut index.columns {
            column.name = in_key(&column.name);
        }
    }
    for escaped in declared.escaped {
        mark_escaped(&mut table, &escaped)?;
    }
    check(&table)?;
    if table.goctl {
        fields.iter().try_for_each(check_go_bytes)?;
    }
    Ok(table)
}

pub(crate) fn fields(input: &DeriveInput) -> Result<&Fields> {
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

impl RowAttributes {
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
        let skips = ["skip", "skip_serializing", "skip_deserializing"];
        if let Some(skip) = find_option(&field.attrs, &skips) {
            let message = format!(
                "serde skips `{ident}`, so a cached row would come back without it; store it, or \
                 move it to a type that wraps the row"
            );
            return Err(Error::new(skip.span(), message));
        }
        let column = ColumnDef {
            name: name.map_or_else(|| ident.unraw().to_string(), |name| name.value()),
            has_time_adapter: options(&field.attrs).any(names_time_adapter),
            field: ident,
            ty: field.ty.clone(),
        };
        let index = |span| KeyDef {
            columns: vec![column.clone()],
            is_escaped: false,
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
        } else if option.path.is_ident("goctl") {
            set_once(&mut self.goctl, GoctlOptions::read(option)?, option)
        } else if option.path.is_ident("crate") {
            set_once(&mut self.library, option.value()?.parse()?, option)
        } else if option.path.is_ident("primary_key") {
            self.set_primary(self.read_index(option)?)
        } else if option.path.is_ident("unique") {
            self.unique.push(self.read_index(option)?);
            Ok(())
        } else if option.path.is_ident("escaped") {
            self.escaped.push(self.read_index(option)?);
            Ok(())
        } else {
            Err(option.error(
                "unknown option; the struct takes `table = \"name\"`, `primary_key = (a, b)`, \
                 `unique = (a, b)`, `escaped = (a)`, `goctl(..)` and `crate = path`",
            ))
        }
    }

    fn read_index(&self, option: &ParseNestedMeta<'_>) -> Result<KeyDef> {
        let no_fields = || option.error("list the key's fields after an equals sign: `= (a, b)`");
        // The syntax is not `unique(a, b)`, because Clippy would then report a field that is in two
        // indexes as a duplicated attribute.
        if option.value().is_err() || !option.input.peek(token::Paren) {
            return Err(no_fields());
        }
        let list;
        parenthesized!(list in option.input);
        let mut columns = Vec::<ColumnDef>::new();
        for ident in list.parse_terminated(Ident::parse_any, Token![,])? {
            let is_it = |column: &ColumnDef| column.field.unraw() == ident.unraw();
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
        Ok(KeyDef {
            columns,
            is_escaped: false,
            span: option.path.span(),
        })
    }

    fn set_primary(&mut self, index: KeyDef) -> Result<()> {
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

impl GoctlOptions {
    fn read(goctl: &ParseNestedMeta<'_>) -> Result<Self> {
        let mut options = Self::default();
        if goctl.input.is_empty() || goctl.input.peek(Token![,]) {
            return Ok(options);
        }
        let list;
        parenthesized!(list in goctl.input);
        let parser = syn::meta::parser(|option| {
            if option.path.is_ident("database") {
                set_once(&mut options.database, read_name(&option)?, &option)
            } else if option.path.is_ident("prefix") {
                set_once(&mut options.prefix, read_name(&option)?, &option)
            } else {
                Err(option.error(
                    "unknown option; `goctl` takes `database = \"name\"` and `prefix = \"name\"`",
                ))
            }
        });
        parser.parse2(list.parse()?)?;
        Ok(options)
    }

    /// The text that starts every key of `table`: `<prefix>[:<database>]:<table>`.
    fn key_start(&self, table: &LitStr) -> Result<String> {
        let prefix = self.prefix.as_ref().map_or("cache".into(), LitStr::value);
        let mut parts = vec![names::in_goctl_key(&prefix)];
        for name in self.database.iter().chain([table]) {
            let part = names::table_in_goctl_key(&name.value());
            if part.is_empty() {
                let message = "goctl keeps only ASCII letters and digits, and this name has none";
                return Err(Error::new(name.span(), message));
            }
            parts.push(part);
        }
        Ok(parts.join(":"))
    }
}

/// Finds the mistakes that no single attribute shows.
fn check(table: &TableDef) -> Result<()> {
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
    table.indexes().try_for_each(|it| check_overlap(table, it))
}

fn mark_escaped(table: &mut TableDef, escaped: &KeyDef) -> Result<()> {
    let mut indexes = std::iter::once(&mut table.primary).chain(&mut table.unique);
    let message = match indexes.find(|index| index.fields() == escaped.fields()) {
        _ if table.goctl => "goctl's keys escape nothing",
        None => "the table has no key of these fields",
        Some(index) => {
            index.is_escaped = true;
            return Ok(());
        }
    };
    Err(Error::new(escaped.span, message))
}

/// Escaping `index` unasked would change its keys when the longer index is added. Each side of a
/// rolling deploy would then miss the other's invalidations.
fn check_overlap(table: &TableDef, index: &KeyDef) -> Result<()> {
    let is_at_risk = index
        .columns
        .last()
        .is_some_and(ColumnDef::may_need_escaping);
    match table.longer_index(index) {
        Some(longer) if is_at_risk && !index.is_escaped && !table.goctl => {
            let (short, long) = (index.fields().join(", "), longer.fields().join(", "));
            let message = format!(
                "a value of `({short})` with a colon in it could pass for a key of `({long})`; add \
                 `#[row(escaped = ({short}))]`, but if `({short})` is already cached without \
                 `({long})`, keep its keys by listing these fields in another order"
            );
            Err(Error::new(longer.span, message))
        }
        _ => Ok(()),
    }
}

/// Such a field would take Go's base64 text for the bytes themselves.
fn check_go_bytes(field: &Field) -> Result<()> {
    let is_raw = match find_option(&field.attrs, &["with", "deserialize_with"]) {
        Some(adapter) => (adapter.to_token_stream().to_string()).contains("serde_bytes"),
        None => names_bytes(field.ty.to_token_stream()),
    };
    if is_raw {
        let message = "Go stores bytes as base64; add `#[serde(with = \"go::bytes\")]`, or \
                       `go::optional_bytes` for an `Option`";
        return Err(Error::new_spanned(&field.ty, message));
    }
    Ok(())
}

fn names_bytes(ty: TokenStream) -> bool {
    ty.into_iter().any(|token| match token {
        TokenTree::Ident(name) => name == "Bytes" || name == "BytesMut" || name == "ByteBuf",
        TokenTree::Group(group) => names_bytes(group.stream()),
        _ => false,
    })
}

fn read_name(option: &ParseNestedMeta<'_>) -> Result<LitStr> {
    let literal: LitStr = option.value()?.parse()?;
    match names::in_key(&literal.value()).is_empty() {
        true => Err(Error::new(literal.span(), "the name is empty")),
        false => Ok(literal),
    }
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

/// Whether an option of serde's names `go::time` or `go::null_time`.
fn names_time_adapter(option: Meta) -> bool {
    let text = option.to_token_stream().to_string();
    text.ends_with("go::time\"") || text.ends_with("go::null_time\"")
}
