//! The names of tables and columns, as they stand in keys.

/// `name` in lowerCamelCase as goctl writes it: only underscores part words, and only the first
/// letter of each changes. The separator of keys is escaped.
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

#[cfg(test)]
mod tests {
    use super::in_key;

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
