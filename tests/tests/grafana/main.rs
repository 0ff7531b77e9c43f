//! The dashboards, as far as they can be tested without Grafana.

mod queries;
mod shape;

use std::fs;
use std::path::PathBuf;

use meterd_tests::repository;
use serde_json::Value;

const NAMES: [&str; 5] = ["overview", "heat", "flow", "tanks", "radiation"];

fn file(name: &str) -> PathBuf {
    repository().join(format!("deploy/grafana/dashboards/{name}.json"))
}

fn dashboard(name: &str) -> Value {
    serde_json::from_str(&fs::read_to_string(file(name)).unwrap()).unwrap()
}

fn items(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
