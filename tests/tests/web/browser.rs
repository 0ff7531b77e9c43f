//! Headless Chromium, driven through chromedriver's WebDriver API.

use std::process::Command;

use meterd_tests::{Process, free_port, http_get, http_post, wait_until};
use serde_json::{Value, json};
use tempfile::TempDir;

const FLAGS: &[&str] = &[
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    // With a pipe, the browser ends when its driver does.
    "--remote-debugging-pipe",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Browser {
    session: String,
    port: u16,
    _driver: Process,
    _profile: TempDir,
}

impl Browser {
    pub fn start(width: u32) -> Browser {
        let (port, profile) = (free_port(), TempDir::new().unwrap());
        let mut command = Command::new("chromedriver");
        let mut driver =
            Process::spawn(command.arg(format!("--port={port}")).env("TMPDIR", profile.path()));
        driver.wait_for_port(port);
        let mut flags = FLAGS.to_vec();
        flags.extend(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        let screen = json!({ "width": width, "height": 800, "mobile": false, "touch": false });
        let wanted = json!({
            "goog:chromeOptions": { "args": flags, "mobileEmulation": { "deviceMetrics": screen } },
            "goog:loggingPrefs": { "browser": "ALL" },
        });
        let sessions = format!("http://127.0.0.1:{port}/session");
        let created = call(&sessions, json!({ "capabilities": { "alwaysMatch": wanted } }));
        let session = format!("{sessions}/{}", created["sessionId"].as_str().unwrap());
        Browser { session, port, _driver: driver, _profile: profile }
    }

    fn command(&self, name: &str, body: Value) -> Value {
        call(&format!("{}/{name}", self.session), body)
    }

    pub fn open(&self, url: &str) {
        self.command("url", json!({ "url": url }));
    }

    /// The value of a JavaScript expression, in which `$` finds an element.
    pub fn evaluate(&self, expression: &str) -> Value {
        let script = format!("const $ = (it) => document.querySelector(it); return {expression}");
        self.command("execute/sync", json!({ "script": script, "args": [] }))
    }

    /// Empty if there is no such element.
    pub fn text(&self, selector: &str) -> String {
        let text = self.evaluate(&format!("$({selector:?})?.innerText ?? ''"));
        text.as_str().unwrap().to_owned()
    }

    #[track_caller]
    pub fn wait_for_text(&self, selector: &str, text: &str) {
        wait_until(&format!("{text:?} in {selector}"), || self.text(selector).contains(text));
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        wait_until(selector, || !self.text(selector).is_empty());
        let found = self.command("element", json!({ "using": "css selector", "value": selector }));
        let element = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.command(&format!("element/{element}/click"), json!({}));
    }

    /// What the console has gained since the last call.
    pub fn console(&self) -> Value {
        self.command("se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        http_get(&format!("http://127.0.0.1:{}/shutdown", self.port), &[]);
    }
}

fn call(url: &str, body: Value) -> Value {
    let answer = http_post(url, &[], &body.to_string()).expect("chromedriver answers");
    assert_eq!(answer.status, 200, "{body}: {}", answer.body);
    serde_json::from_str::<Value>(&answer.body).unwrap()["value"].take()
}
