//! What the derive accepts, and where it points when it does not.

#![deny(warnings)]

use collection_cache_redis as renamed;
use serde::{Deserialize, Serialize};

#[test]
fn a_mistake_is_a_compile_error_at_its_attribute() {
    trybuild::TestCases::new().compile_fail("tests/mistakes/*.rs");
}

#[test]
#[allow(dead_code)]
fn the_code_depends_on_no_name_in_scope() {
    struct Vec;
    struct String;
    mod collection_cache_redis {}

    macro_rules! table {
        ($name:ident { $($field:ident: $ty:ty),* }) => {
            #[derive(Clone, Serialize, Deserialize, renamed::Row)]
            #[row(crate = renamed, table = "t", primary_key = (id), unique = (row, r#fn))]
            struct $name { $($field: $ty),* }
        };
    }
    table!(Odd { id: u8, row: Option<u8>, r#fn: char });

    let odd = Odd {
        id: 1,
        row: Some(2),
        r#fn: 'x',
    };
    assert_eq!(
        renamed::Row::cache_keys(&odd),
        ["cache:t:id:1", "cache:t:row:fn:2:x"]
    );
    assert_eq!(Odd::by_row_and_fn(2, 'x').as_ref(), "cache:t:row:fn:2:x");
}
