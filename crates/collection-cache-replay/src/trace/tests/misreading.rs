//! Input that would give wrong advice if it were read in silence.

use super::*;

#[track_caller]
fn assert_warned(input: &str, options: &ReadOptions, expected: &str) {
    let trace = read(input, options);
    let warnings = trace.warnings();
    assert!(
        warnings.len() == 1 && warnings[0].contains(expected),
        "{warnings:?}"
    );
}

#[track_caller]
fn assert_trusted(input: &str, options: &ReadOptions) {
    assert_eq!(read(input, options).warnings(), [""; 0]);
}

#[test]
fn space_separated_columns_are_pointed_out() {
    let text = "1 ann 10\n1 bob 20\n1 ann 10\n";
    for options in [ReadOptions::default(), numbered(1)] {
        assert_warned(text, &options, "--delimiter space --column");
    }
    assert_refused(text.as_bytes(), &numbered(2), "--delimiter space");
    assert_refused(text.as_bytes(), &named("ann"), "--delimiter space");
    let mended = ReadOptions {
        delimiter: Some(b' '),
        ..numbered(2)
    };
    assert_trusted(text, &mended);
    assert_trusted(text, &as_format(TraceFormat::Lines));
    assert_trusted("ann\nbob smith\nann\n", &ReadOptions::default());
}

#[test]
fn a_table_that_holds_a_log_or_json_is_still_a_table() {
    let rows: String = ["ann", "bob", "ann"]
        .iter()
        .map(|user| {
            format!("{user}\t::1 - - [01/Jan/2025:00:00:00 +0000] \"GET / HTTP/1.1\" 200 5\n")
        })
        .collect();
    let table = format!("user\tline\n{rows}");
    assert_eq!(read(table, &named("user")).requests(), [0, 1, 0]);
    assert_eq!(read(&rows, &numbered(1)).requests(), [0, 1, 0]);
    assert_eq!(read(&rows, &named("path")).requests(), [0, 0, 0]);
    let objects = "key\n{\"id\":1}\n{\"id\":2}\n{\"id\":1}\n";
    assert_eq!(read(objects, &named("key")).requests(), [0, 1, 0]);
}

#[test]
fn a_column_of_operations_is_pointed_out_with_the_flag_that_keeps_the_reads() {
    let table = "1,a,get\n2,a,set\n3,b,gets\n4,a,delete\n5,a,get\n";
    assert_warned(
        table,
        &numbered(2),
        "keep the reads with --where 3=get --where 3=gets",
    );
    assert_trusted(table, &filtered(numbered(2), &["3=get"]));
    assert_warned(table, &numbered(3), "give --column the keys");

    let late_write = format!(
        "key,what\n{}a,CACHE_PUT\n",
        "a,CACHE_GET\nb,CACHE_GET\n".repeat(400)
    );
    assert_warned(&late_write, &named("key"), "--where what=CACHE_GET");
    assert_warned("key,op\na,0\na,1\n", &named("key"), "--where op=VALUE");
    let events = "{\"k\":1,\"a\":{\"b\":\"R\"}}\n{\"k\":1,\"a\":{\"b\":\"W\"}}\n";
    assert_warned(events, &named("k"), "--where a.b=R");
}

#[test]
fn words_that_only_resemble_operations_are_not() {
    assert_trusted("key,op\na,get\na,GET\n", &named("key"));
    assert_trusted("key,result\na,miss\na,hit\n", &named("key"));
    assert_trusted("key,kind\na,post\na,post\nb,comment\n", &named("key"));
    assert_trusted("key,path\na,/get/1\na,/set/1\n", &named("key"));
}

#[test]
fn a_proxys_cache_status_is_no_operation() {
    let log = "key,cache\na,MISS\na,HIT\nb,MISS\na,HIT\na,EXPIRED\nc,BYPASS\nb,HIT\nc,-\n";
    assert_trusted(log, &named("key"));
    assert_warned(
        &format!("{log}a,DELETE\n"),
        &named("key"),
        "--where cache=HIT",
    );
}

#[test]
fn keys_that_hardly_come_twice_are_pointed_out() {
    let keys = |distinct| -> String { (0..100).map(|at| format!("{}\n", at % distinct)).collect() };
    let options = ReadOptions::default();
    assert_warned(
        &keys(100),
        &options,
        "no key comes twice, so no cache can hit; ",
    );
    assert_warned(
        &keys(94),
        &options,
        "next to no key comes twice (94 keys in 100 requests)",
    );
    assert_warned(&keys(94), &numbered(1), "--column");
    assert_trusted(&keys(90), &options);
}

#[test]
fn a_column_of_times_is_not_taken_for_popular_keys() {
    let table: String = (0..100)
        .map(|at| format!("{},k{}\n", at / 10, at % 7))
        .collect();
    assert_warned(&table, &numbered(1), "a sorted file or a column of times");
    assert_trusted(&table, &numbered(2));
}

#[test]
fn a_log_with_many_lines_in_another_format_is_pointed_out() {
    let log = "1.5 [0 lua] \"GET\" \"a\"\nGET b\n".repeat(5);
    assert_warned(
        &log,
        &ReadOptions::default(),
        "5 lines are in another format",
    );
    let lenient = ReadOptions {
        skip_bad_rows: true,
        ..ReadOptions::default()
    };
    assert_trusted(&log, &lenient);
}

#[test]
fn a_file_with_only_a_header_has_no_requests() {
    for options in [ReadOptions::default(), named("key"), numbered(1)] {
        for header in ["time,key\n\n", "key\n", "\u{feff}Key"] {
            assert_refused(header.as_bytes(), &options, "only a header");
        }
    }
    assert_refused(&b"Monday\ntime,key\n"[..], &named("key"), "only a header");
    let error = Trace::read("a.csv", &b"user\n"[..], &ReadOptions::default()).unwrap_err();
    assert!(error.to_string().contains("only a header"), "{error}");

    let as_data = ReadOptions {
        header: Some(false),
        ..numbered(2)
    };
    assert_eq!(read("time,key\n", &as_data).requests(), [0]);
    assert_eq!(read("1,ann\n", &numbered(2)).requests(), [0]);
}
