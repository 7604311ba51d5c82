//! Runs a few seconds of the soak.

use std::process::Command;

#[test]
fn a_short_soak_breaks_no_promise() {
    let output = Command::new(env!("CARGO_BIN_EXE_soak"))
        .args(["--seconds", "4", "--seed", "1"])
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{printed}{complaint}");
    assert!(printed.contains("passed: "), "{printed}");
}
