//! A real VictoriaMetrics, which serves InfluxDB 2's `/api/v2/write`.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::{Value, from_value};
use tempfile::TempDir;

use crate::{Process, free_port, http_get};

/// One series, as exported.
#[derive(Debug, Clone, PartialEq)]
pub struct Samples {
    /// Its tags, and `__name__`: `MEASUREMENT_FIELD`.
    pub labels: BTreeMap<String, String>,
    pub values: Vec<f64>,
    /// In milliseconds.
    pub times: Vec<i64>,
}

/// It answers 204 even to garbage, so a test must read its data back.
pub struct VictoriaMetrics {
    process: Option<Process>,
    folder: TempDir,
    port: u16,
    flags: Vec<String>,
}

impl VictoriaMetrics {
    pub fn start() -> VictoriaMetrics {
        let mut server = VictoriaMetrics::reserve();
        server.up();
        server
    }

    /// Has its port, but is down until [`VictoriaMetrics::up`].
    pub fn reserve() -> VictoriaMetrics {
        VictoriaMetrics {
            process: None,
            folder: TempDir::new().unwrap(),
            port: free_port(),
            flags: Vec::new(),
        }
    }

    /// Adds a command-line flag, for the next start.
    pub fn with_flag(mut self, flag: &str) -> VictoriaMetrics {
        self.flags.push(flag.into());
        self
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}", self.port)
    }

    /// Starts it with the data that it had, and waits until it answers.
    pub fn up(&mut self) {
        assert!(self.process.is_none(), "VictoriaMetrics is already up");
        let mut process = Process::spawn(
            Command::new("victoria-metrics")
                .arg(format!("-httpListenAddr=127.0.0.1:{}", self.port))
                .arg(format!("-storageDataPath={}", self.folder.path().display()))
                .args([
                    "-retentionPeriod=50y",
                    "-memory.allowedBytes=128MB",
                    "-search.disableCache",
                ])
                .args(&self.flags),
        );
        process.wait_until("VictoriaMetrics to answer", |_| {
            http_get(&format!("{}/health", self.url()), &[]).is_some()
        });
        self.process = Some(process);
    }

    /// Stops it gently: it acknowledges what is only in its memory.
    pub fn stop(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.terminate();
        }
    }

    pub fn restart(&mut self) {
        self.stop();
        self.up();
    }

    /// The series that match, such as `temperature_value{device="heat1"}`. New ones can take a moment to show.
    #[track_caller]
    pub fn export(&self, selector: &str) -> Vec<Samples> {
        http_get(&format!("{}/internal/force_flush", self.url()), &[]);
        let answer = http_get(&format!("{}/api/v1/export", self.url()), &[("match[]", selector)]);
        let answer = answer.expect("VictoriaMetrics does not answer");
        assert_eq!(answer.status, 200, "{}", answer.body);
        let mut all: Vec<Samples> = Vec::new();
        for line in answer.body.lines() {
            let mut part: Value = serde_json::from_str(line).unwrap();
            let labels = from_value(part["metric"].take()).unwrap();
            let values = from_value(part["values"].take()).unwrap();
            let times = from_value(part["timestamps"].take()).unwrap();
            // A long series comes in several lines.
            match all.iter_mut().find(|series| series.labels == labels) {
                Some(series) => {
                    series.values.extend(values);
                    series.times.extend(times);
                }
                None => all.push(Samples { labels, values, times }),
            }
        }
        all
    }
}
