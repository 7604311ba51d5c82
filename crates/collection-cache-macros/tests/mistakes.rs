//! What `#[memoize]` refuses, and what it then says.

#[test]
fn a_mistake_is_a_compile_error_that_says_what_to_do() {
    trybuild::TestCases::new().compile_fail("tests/mistakes/*.rs");
}
