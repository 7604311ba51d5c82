//! The rules, on made-up series.

use std::process::Command;

use crate::in_repository;

fn promtool(command: &[&str], file: &str) {
    let mut promtool = Command::new("promtool");
    let output = promtool.args(command).arg(in_repository(file)).output();
    let output = output.expect("`promtool` is on the PATH (scripts/test installs it)");
    let report = [output.stdout, output.stderr].concat();
    let report = String::from_utf8_lossy(&report);
    assert!(output.status.success(), "{report}");
}

#[test]
fn each_alert_fires_when_it_should_and_only_then() {
    promtool(&["check", "rules", "--lint-fatal"], "monitoring/rules.yml");
    promtool(&["test", "rules"], "monitoring/rules.test.yml");
}
