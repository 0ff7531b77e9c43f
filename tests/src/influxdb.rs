//! A real InfluxDB 1.x.

use std::process::Command;

use serde_json::{Map, Value};
use tempfile::TempDir;

use crate::{Process, free_port, http_get, http_post};

/// A row's columns and its series' tags by name, and its `measurement`. `time` is in nanoseconds.
pub type Row = Map<String, Value>;

/// InfluxDB 1.x, which has the database [`InfluxDb::DATABASE`] from its first start.
pub struct InfluxDb {
    process: Option<Process>,
    folder: TempDir,
    port: u16,
    backup_port: u16,
    http_settings: String,
    login: Option<(String, String)>,
    is_new: bool,
}

impl InfluxDb {
    pub const DATABASE: &str = "meters";

    pub fn start() -> InfluxDb {
        let mut server = InfluxDb::reserve();
        server.up();
        server
    }

    /// Has its port, but is down until [`InfluxDb::up`].
    pub fn reserve() -> InfluxDb {
        InfluxDb {
            process: None,
            folder: TempDir::new().unwrap(),
            port: free_port(),
            backup_port: free_port(),
            http_settings: String::new(),
            login: None,
            is_new: true,
        }
    }

    /// Adds a line to the config's `[http]` section, for the next start.
    pub fn with_http_setting(mut self, line: &str) -> InfluxDb {
        self.http_settings += &format!("{line}\n");
        self
    }

    /// Demands this administrator's login. Call it before the first start.
    pub fn with_login(mut self, username: &str, password: &str) -> InfluxDb {
        self.login = Some((username.into(), password.into()));
        self.with_http_setting("auth-enabled = true")
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Starts it with the data that it had, and waits until it answers.
    pub fn up(&mut self) {
        assert!(self.process.is_none(), "InfluxDB is already up");
        let path = self.folder.path().join("influxdb.conf");
        std::fs::write(&path, self.config()).unwrap();
        let mut process =
            Process::spawn(Command::new("influxd").arg("run").arg("-config").arg(path));
        process.wait_until("InfluxDB to answer", |_| {
            http_get(&format!("{}/ping", self.url()), &[]).is_some()
        });
        self.process = Some(process);
        if std::mem::take(&mut self.is_new) {
            if let Some((username, password)) = &self.login {
                self.query(&format!(
                    "CREATE USER \"{username}\" WITH PASSWORD '{password}' WITH ALL PRIVILEGES"
                ));
            }
            self.create_database(Self::DATABASE);
        }
    }

    /// Kills it. What it has acknowledged is on disk.
    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self) {
        self.stop();
        self.up();
    }

    /// The running server, for its log or to stall it with `Signal::STOP`.
    pub fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("InfluxDB is down")
    }

    pub fn create_database(&self, name: &str) {
        self.query(&format!("CREATE DATABASE \"{name}\""));
    }

    pub fn drop_database(&self, name: &str) {
        self.query(&format!("DROP DATABASE \"{name}\""));
    }

    /// Stores line protocol in [`InfluxDb::DATABASE`].
    #[track_caller]
    pub fn write(&self, lines: &str) {
        let answer =
            http_post(&format!("{}/write", self.url()), &self.parameters(Self::DATABASE), lines);
        let answer = answer.expect("InfluxDB does not answer");
        assert_eq!(answer.status, 204, "{}", answer.body);
    }

    /// Runs InfluxQL, which must succeed, on [`InfluxDb::DATABASE`].
    #[track_caller]
    pub fn query(&self, influxql: &str) -> Vec<Row> {
        match self.try_query(Self::DATABASE, influxql) {
            Ok(rows) => rows,
            Err(error) => panic!("{influxql}: {error}"),
        }
    }

    /// The rows of all statements and series, in the server's order.
    pub fn try_query(&self, database: &str, influxql: &str) -> Result<Vec<Row>, String> {
        let mut parameters = self.parameters(database);
        parameters.extend([("epoch", "ns"), ("q", influxql)]);
        let answer = http_post(&format!("{}/query", self.url()), &parameters, "")
            .ok_or("InfluxDB does not answer")?;
        if answer.status != 200 {
            return Err(answer.body);
        }
        let reply: Value = serde_json::from_str(&answer.body).map_err(|error| error.to_string())?;
        let mut rows = Vec::new();
        for result in items(&reply["results"]) {
            if let Some(error) = result["error"].as_str() {
                return Err(error.into());
            }
            for series in items(&result["series"]) {
                rows.extend(items(&series["values"]).map(|values| row(series, values)));
            }
        }
        Ok(rows)
    }

    fn parameters<'a>(&'a self, database: &'a str) -> Vec<(&'a str, &'a str)> {
        let mut parameters = vec![("db", database)];
        if let Some((username, password)) = &self.login {
            parameters.extend([("u", username.as_str()), ("p", password.as_str())]);
        }
        parameters
    }

    fn config(&self) -> String {
        let InfluxDb { port, backup_port, http_settings, .. } = self;
        let folder = self.folder.path().display();
        format!(
            r#"reporting-enabled = false
bind-address = "127.0.0.1:{backup_port}"
[meta]
dir = "{folder}/meta"
[data]
dir = "{folder}/data"
wal-dir = "{folder}/wal"
query-log-enabled = false
[monitor]
store-enabled = false
[http]
bind-address = "127.0.0.1:{port}"
log-enabled = false
{http_settings}"#
        )
    }
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

fn row(series: &Value, values: &Value) -> Row {
    let mut row = series["tags"].as_object().cloned().unwrap_or_default();
    row.insert("measurement".into(), series["name"].clone());
    let columns = items(&series["columns"]).map(|column| column.as_str().unwrap().to_owned());
    row.extend(columns.zip(items(values).cloned()));
    row
}
