use std::fs;
use std::process::Command;

use meterd_sdk::Status;
use meterd_tests::{Process, repository};
use serde_json::{Map, Value};

use crate::{NAMES, dashboard, file, items, text};

#[test]
fn the_dashboards_are_what_their_source_builds() {
    let folder = tempfile::tempdir().unwrap();
    let source = repository().join("deploy/grafana/source/build.py");
    Process::run(Command::new("python3").arg("-B").arg(source).arg(folder.path()));
    for name in NAMES {
        let built = fs::read(folder.path().join(format!("{name}.json"))).unwrap();
        assert!(built == fs::read(file(name)).unwrap(), "build {name}.json again");
    }
}

#[test]
fn the_dashboards_name_each_status_bit_as_the_model_does() {
    let overview = dashboard("overview");
    let rules = items(&overview["panels"]).iter().map(|panel| &panel["fieldConfig"]["overrides"]);
    let column = rules.flat_map(items).find(|rule| rule["matcher"]["options"] == "status").unwrap();
    let mappings = items(&column["properties"]).iter().find(|it| it["id"] == "mappings").unwrap();
    for (bit, name) in Status::NAMES.into_iter().enumerate() {
        assert_eq!(mappings["value"][0]["options"][(1 << bit).to_string()]["text"], name);
    }
}

/// The panel's own field settings: its defaults, and each override's.
fn field_settings(panel: &Value) -> Vec<Value> {
    let config = &panel["fieldConfig"];
    let overridden = items(&config["overrides"]).iter().map(|rule| {
        let setting = |property: &Value| {
            let key = text(&property["id"]).strip_prefix("custom.")?;
            Some((key.to_owned(), property["value"].clone()))
        };
        Value::from(items(&rule["properties"]).iter().filter_map(setting).collect::<Map<_, _>>())
    });
    let defaults = config["defaults"].get("custom").cloned();
    overridden.filter(|settings| settings != &Value::from(Map::new())).chain(defaults).collect()
}

#[test]
fn the_dashboards_fit_grafanas_published_types() {
    let given = repository().join("tests/tests/grafana/types");
    let mut source = fs::read_to_string(given.join("prelude.ts")).unwrap();
    let mut claim =
        |value: &Value, kind: &str| source += &format!("({value:#}) satisfies {kind};\n");
    for name in NAMES {
        let mut dashboard = dashboard(name);
        for panel in items(&dashboard["panels"]) {
            let plugin = text(&panel["type"]).replace('-', "_");
            claim(&panel["options"], &format!("Options<{plugin}.Options>"));
            for settings in field_settings(panel) {
                claim(&settings, &format!("Options<{plugin}.FieldConfig>"));
            }
        }
        // A data source's own query has no published type.
        dashboard["annotations"]["list"][0].as_object_mut().unwrap().remove("target");
        claim(&dashboard, "Json<Dashboard>");
    }

    let folder = repository().join("target/grafana-types");
    fs::create_dir_all(&folder).unwrap();
    fs::copy(given.join("package.json"), folder.join("package.json")).unwrap();
    fs::write(folder.join("dashboards.ts"), source).unwrap();
    let run = |program: &str, words: &str| {
        Process::run(Command::new(program).current_dir(&folder).args(words.split(' ')))
    };
    run("npm", "install --no-audit --no-fund --ignore-scripts --prefer-offline");
    run(
        "node",
        "node_modules/typescript/bin/tsc --noEmit --strict --skipLibCheck --target es2022 \
         --moduleResolution bundler --module esnext dashboards.ts",
    );
}
