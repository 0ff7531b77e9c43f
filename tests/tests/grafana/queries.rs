//! Every query, on real InfluxDB that holds the demo's data.

use std::collections::BTreeMap;

use jiff::{SignedDuration, Timestamp};
use meterd_tests::{InfluxDb, Process, Row, free_port, meterd, wait_until};
use serde_json::Value;

use crate::{NAMES, dashboard, items, text};

const ARCHIVES: [(&str, &str); 8] = [
    ("heat1", "hourly"),
    ("heat1", "daily"),
    ("heat1", "monthly"),
    ("heat2", "daily"),
    ("heat2", "monthly"),
    ("flow1", "two_hourly"),
    ("flow1", "daily"),
    ("flow1", "monthly"),
];

fn database_with_the_demos_data() -> InfluxDb {
    let influx = InfluxDb::start();
    let [broker, web] = [free_port(), free_port()].map(|port| format!("127.0.0.1:{port}"));
    let mut demo = Process::spawn(
        meterd()
            .args(["demo", "--quiet", "--broker", &broker, "--web", &web])
            .env("METERD__INFLUXDB__URL", influx.url())
            .env("METERD__INFLUXDB__DATABASE", InfluxDb::DATABASE),
    );
    for (device, stream) in ARCHIVES {
        demo.wait_for_log(&format!("{device}: {stream}: read"));
    }
    // The journal is delivered in order, so a later live record shows that the archives are in.
    let later = format!(
        "SELECT value FROM dose_rate WHERE stream = 'live' AND time > {}ms",
        Timestamp::now().as_millisecond()
    );
    wait_until("the archives in InfluxDB", || !influx.query(&later).is_empty());
    influx
}

/// A dashboard as someone has set it.
struct View<'a> {
    influx: &'a InfluxDb,
    dashboard: Value,
    range: (Timestamp, Timestamp),
    /// Each variable's chosen values.
    variables: BTreeMap<String, Vec<String>>,
}

impl<'a> View<'a> {
    /// As Grafana opens it: each variable takes its first value, or all, unless `chosen` says.
    fn open(influx: &'a InfluxDb, name: &str, chosen: &[(&str, &str)]) -> Self {
        let dashboard = dashboard(name);
        let span = text(&dashboard["time"]["from"]).strip_prefix("now-").unwrap();
        let (count, unit) = span.split_at(span.len() - 1);
        let hours = count.parse::<i64>().unwrap() * if unit == "d" { 24 } else { 1 };
        let now = Timestamp::now();
        let range = (now - SignedDuration::from_hours(hours), now);
        let mut view =
            Self { influx, dashboard: dashboard.clone(), range, variables: BTreeMap::new() };
        for variable in &items(&dashboard["templating"]["list"])[1..] {
            let (name, mut offered) = (text(&variable["name"]), view.offered(variable));
            match chosen.iter().find(|(chosen, _)| *chosen == name) {
                Some((_, value)) => offered.retain(|offer| offer == value),
                None if variable["includeAll"] == true => {}
                None => offered.truncate(1),
            }
            assert!(!offered.is_empty(), "{name} has nothing to choose");
            view.variables.insert(name.to_owned(), offered);
        }
        view
    }

    fn offered(&self, variable: &Value) -> Vec<String> {
        if variable["type"] == "custom" {
            return items(&variable["options"])
                .iter()
                .map(|option| text(&option["value"]).into())
                .collect();
        }
        let rows = self.run(text(&variable["query"]));
        let values = rows.iter().map(|row| text(&row["value"]));
        match variable["regex"].as_str() {
            None => values.map(String::from).collect(),
            Some("/^([^.]+)/") => {
                values.map(|value| value.split('.').next().unwrap().into()).collect()
            }
            Some(other) => panic!("this test cannot apply {other}"),
        }
    }

    fn run(&self, query: &str) -> Vec<Row> {
        let [from, to] = [self.range.0, self.range.1].map(Timestamp::as_millisecond);
        let mut query = query
            .replace("$timeFilter", &format!("time >= {from}ms AND time <= {to}ms"))
            .replace("$__interval", &format!("{}s", (to - from) / 1000 / 500))
            .replace("${__from}", &from.to_string())
            .replace("${__to}", &to.to_string());
        for (name, values) in &self.variables {
            let pattern = format!("({})", values.join("|").replace('.', r"\."));
            query = query
                .replace(&format!("${{{name}:regex}}"), &pattern)
                .replace(&format!("${name}"), &values[0]);
        }
        self.influx.query(&query)
    }

    /// Each query, with its panel's title.
    fn queries(&self) -> Vec<(&str, &str)> {
        let panels = items(&self.dashboard["panels"]).iter().flat_map(|panel| {
            items(&panel["targets"])
                .iter()
                .map(|target| (text(&panel["title"]), text(&target["query"])))
        });
        let annotations = items(&self.dashboard["annotations"]["list"]).iter();
        panels
            .chain(
                annotations.map(|events| (text(&events["name"]), text(&events["target"]["query"]))),
            )
            .collect()
    }

    /// A column of the first query of the panel whose title begins so, for one point.
    fn numbers(&self, title: &str, point: &str, column: &str) -> Vec<f64> {
        let (_, query) =
            self.queries().into_iter().find(|(own, _)| own.starts_with(title)).unwrap();
        let rows = self.run(query).into_iter().filter(|row| row["point"] == point);
        rows.map(|row| row[column].as_f64().unwrap()).collect()
    }

    fn assert_every_query_answers(&self) {
        for (title, query) in self.queries() {
            let has_data = |row: &Row| {
                let is_field = |key: &str| {
                    !["time", "measurement", "gateway", "device", "stream", "point", "sink"]
                        .contains(&key)
                };
                row.iter().any(|(key, value)| is_field(key) && !value.is_null())
            };
            assert!(
                self.run(query).iter().any(has_data),
                "{title} is empty for {:?}: {query}",
                self.variables
            );
        }
    }
}

#[track_caller]
fn assert_near(found: &[f64], expected: &[f64]) {
    assert_eq!(found.len(), expected.len(), "{found:?} is not {expected:?}");
    let is_near =
        |(found, expected): (&f64, &f64)| (found - expected).abs() <= expected.abs() * 1e-9;
    assert!(found.iter().zip(expected).all(is_near), "{found:?} is not {expected:?}");
}

#[test]
fn every_query_returns_rows_of_the_demos_data() {
    let influx = database_with_the_demos_data();
    for name in NAMES {
        View::open(&influx, name, &[]).assert_every_query_answers();
    }
    View::open(&influx, "heat", &[("device", "heat2"), ("unit", "4.1868")])
        .assert_every_query_answers();
    View::open(&influx, "flow", &[("device", "heat1"), ("point", "hs1.v1")])
        .assert_every_query_answers();
}

#[test]
fn consumption_follows_each_points_kind_and_counts_each_good_day_once() {
    let influx = InfluxDb::start();
    let midnight = Timestamp::now().as_second() / 86_400 * 86_400 - 10 * 86_400;
    let write = |series: &str, kind: &str, days: &[(f64, u32)]| {
        let line = |(day, (value, status)): (i64, &(f64, u32))| {
            let time = (midnight + day * 86_400) * 1_000_000_000;
            format!(
                "heat_energy,gateway=g,device=d,{series} value={value},status={status}i,point_kind=\"{kind}\" {time}\n"
            )
        };
        influx.write(&(0..).zip(days).map(line).collect::<String>());
    };
    // The range holds the middle three of five days, and the third day is flagged.
    let amounts = [(1.0, 0), (2.0, 0), (4.0, 64), (8.0, 0), (16.0, 0)];
    let counters = [(100.0, 0), (103.0, 0), (0.0, 2048), (110.0, 0), (130.0, 0)];
    for site in ["old", "new"] {
        write(&format!("stream=daily,point=amount,site={site}"), "period", &amounts);
        write(&format!("stream=daily,point=counter,site={site}"), "total", &counters);
    }
    write("stream=hourly,point=amount", "period", &amounts);
    write("stream=daily_totals,point=amount", "total", &counters);

    let open = |point, unit| {
        let mut view = View::open(&influx, "heat", &[("point", point), ("unit", unit)]);
        let day = |day: i64| Timestamp::from_second(midnight + day * 86_400).unwrap();
        view.range = (day(1), day(4));
        view
    };
    let view = open("amount", "1");
    assert_near(&view.numbers("Heat in the range", "amount", "amount"), &[10.0]);
    assert_near(&view.numbers("Heat in the range", "counter", "amount"), &[10.0]);
    assert_near(&view.numbers("$point by day", "amount", "amount"), &[2.0, 4.0, 8.0]);
    assert_near(&view.numbers("Days on record", "amount", "days"), &[3.0]);
    assert_near(&view.numbers("Days flagged", "amount", "days"), &[1.0]);
    let view = open("counter", "4.1868");
    assert_near(&view.numbers("$point by day", "counter", "amount"), &[3.0 / 4.1868, 7.0 / 4.1868]);
}
