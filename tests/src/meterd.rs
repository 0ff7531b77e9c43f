//! The real binary: as a collector with a config of its own, and as a simulated meter.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use crate::Process;

pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the tests are in the repository")
}

/// Where `cargo build` put the binary and the plugins' libraries, for this test's own profile.
pub fn build_folder() -> PathBuf {
    let test = std::env::current_exe().expect("the test's own path");
    let folder = test.ancestors().nth(2).expect("a test runs from target/PROFILE/deps").to_owned();
    for file in ["meterd", "libmeterd_vkt9.so"] {
        assert!(folder.join(file).exists(), "{file} is missing: run `cargo build` first");
    }
    folder
}

/// The binary, in UTC, and untouched by the `METERD__` variables of whoever runs the tests.
pub fn meterd() -> Command {
    let mut command = Command::new(build_folder().join("meterd"));
    command.env("TZ", "UTC");
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("METERD__")) {
        command.env_remove(name);
    }
    command
}

/// A folder with a `collector.toml`, and in time the state that goes with it.
pub struct Gateway {
    folder: TempDir,
}

impl Gateway {
    /// The config begins with `[gateway]` and `id = "gw"`, so `config` may begin with more of that
    /// section's keys.
    pub fn new(config: &str) -> Gateway {
        let gateway = Gateway { folder: TempDir::new().expect("a temporary folder") };
        gateway.configure(config);
        gateway
    }

    pub fn configure(&self, config: &str) {
        let text = format!("[gateway]\nid = \"gw\"\n{config}");
        fs::write(self.path("collector.toml"), text).expect("the config is written");
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The binary in this folder. `words` are its arguments, with spaces between.
    pub fn command(&self, words: &str) -> Command {
        let mut command = meterd();
        command.current_dir(self.folder.path()).args(words.split_whitespace());
        command
    }

    /// `meterd run`, once it is collecting.
    pub fn run(&self) -> Process {
        let mut collector = Process::spawn(&mut self.command("run"));
        collector.wait_for_log("is collecting");
        collector
    }

    /// The standard output of a command that must succeed.
    pub fn output(&self, words: &str) -> String {
        Process::run(&mut self.command(words))
    }

    /// The records that a command prints with `--format json`.
    pub fn records(&self, words: &str) -> Vec<Value> {
        let output = self.output(&format!("{words} --format json"));
        output.lines().map(|line| serde_json::from_str(line).expect("a record a line")).collect()
    }

    /// The exit status of a command, and all that it printed.
    pub fn attempt(&self, words: &str) -> (Option<i32>, String) {
        let mut process = Process::spawn(&mut self.command(words));
        (process.wait().code(), process.stdout() + &process.stderr())
    }
}

/// `meterd simulate`, ready for use.
pub struct Simulator {
    pub process: Process,
    /// Its address, pty or folder.
    pub place: String,
}

impl Simulator {
    /// `words` are the command's arguments, with spaces between.
    pub fn start(words: &str) -> Simulator {
        Simulator::with(words.split_whitespace())
    }

    pub fn with<'a>(arguments: impl IntoIterator<Item = &'a str>) -> Simulator {
        let mut command = meterd();
        // Away from any config that the working folder may hold.
        command.current_dir(std::env::temp_dir()).arg("simulate").args(arguments);
        let mut process = Process::spawn(&mut command);
        process.wait_until("the simulator's place", |process| process.stdout().ends_with('\n'));
        Simulator { place: process.stdout().trim().to_owned(), process }
    }
}
