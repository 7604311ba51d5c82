//! The names of tables and columns, as they are written in keys.

/// Writes `name` in lowerCamelCase. Only underscores separate words, and only the first character of
/// each word changes. A colon is escaped, as it separates the parts of a key.
pub(crate) fn in_key(name: &str) -> String {
    let mut camel = String::new();
    for word in name.split('_') {
        let mut letters = word.chars();
        match letters.next() {
            Some(first) if camel.is_empty() => camel.extend(first.to_lowercase()),
            Some(first) => camel.extend(first.to_uppercase()),
            None => {}
        }
        camel.extend(letters);
    }
    camel.replace('%', "%25").replace(':', "%3A")
}

/// Writes the name of a column, or a prefix, as goctl does.
///
/// goctl drops the underscores and gives what lay between them Unicode's title case. That raises
/// the first letter of each word, even after digits. It then lowers the name's first character.
pub(crate) fn in_goctl_key(name: &str) -> String {
    // One of these does not end a word, but two in a row do.
    let joins_words = |character| matches!(character, '.' | ':' | '\'');
    let (mut camel, mut in_word, mut previous) = (String::new(), false, '_');
    for character in name.chars() {
        if character.is_lowercase() || character.is_uppercase() {
            match in_word {
                true => camel.push(character),
                false => camel.extend(character.to_uppercase()),
            }
            in_word = true;
        } else {
            camel.extend((character != '_').then_some(character));
            in_word &= character.is_numeric() || joins_words(character) && !joins_words(previous);
        }
        previous = character;
    }
    if let Some(first) = camel.get_mut(..1) {
        first.make_ascii_lowercase();
    }
    camel
}

/// Writes the name of a database or a table as goctl does. It first makes an underscore of each
/// character that is neither a digit nor in the ASCII range from `A` to `z`.
pub(crate) fn table_in_goctl_key(name: &str) -> String {
    in_goctl_key(&name.replace(|it| !matches!(it, '0'..='9' | 'A'..='z'), "_"))
}

#[cfg(test)]
mod tests {
    use super::{in_goctl_key, in_key, table_in_goctl_key};

    #[test]
    fn goctls_names_are_in_title_case_and_not_escaped() {
        for (name, as_column, as_table) in [
            ("order_id", "orderId", "orderId"),
            ("UserID", "userID", "userID"),
            ("code_2fa", "code2Fa", "code2Fa"),
            ("2fa_a2b", "2FaA2b", "2FaA2b"),
            ("_a__b_", "aB", "aB"),
            ("my-app", "my-App", "myApp"),
            ("shop:v1.x", "shop:v1.x", "shopV1X"),
            ("a::b", "a::B", "aB"),
            ("a名b", "a名B", "aB"),
        ] {
            assert_eq!(in_goctl_key(name), as_column);
            assert_eq!(table_in_goctl_key(name), as_table);
        }
    }

    #[test]
    fn names_are_lower_camel_case_with_the_separator_escaped() {
        for (name, expected) in [
            ("user", "user"),
            ("order_line_2", "orderLine2"),
            ("_id", "id"),
            ("a__b_", "aB"),
            ("UserID", "userID"),
            ("größe_öl", "größeÖl"),
            ("a:b", "a%3Ab"),
            ("a%3Ab", "a%253Ab"),
        ] {
            assert_eq!(in_key(name), expected);
        }
    }
}
