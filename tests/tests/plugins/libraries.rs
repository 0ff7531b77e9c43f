//! C libraries, built as the tests need them.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use meterd_tests::{Gateway, Process, Simulator, repository};

/// `source` is a path in the repository, with any flags after it.
pub fn compile(source: &str, library: &Path) {
    let mut cc = Command::new("cc");
    cc.current_dir(repository()).args(["-std=c11", "-Wall", "-Wextra", "-Werror"]);
    cc.args(["-shared", "-fPIC", "-o"]).arg(library).args(source.split_whitespace());
    Process::run(&mut cc);
}

pub const EXAMPLE: &str = "plugins/example-c/example.c -Icore/abi";

/// The source of the example with this mistake. Its version is 2.0.0.
pub fn faulty(fault: &str) -> String {
    format!("tests/tests/plugins/faulty.c -Icore/abi -DFAULT={fault}")
}

/// A gateway whose `plugin_dirs` is its empty folder `plugins`.
pub fn gateway(config: &str) -> Gateway {
    let gateway = Gateway::new(&format!("plugin_dirs = ['plugins']\n{config}"));
    fs::create_dir(gateway.path("plugins")).unwrap();
    gateway
}

/// A library's bytes.
pub fn build(source: &str) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    compile(source, &folder.path().join("built.so"));
    fs::read(folder.path().join("built.so")).unwrap()
}

/// Writes a library into `plugins` as `cp` does: in place, if there is one already.
pub fn install(gateway: &Gateway, name: &str, library: &[u8]) -> PathBuf {
    let path = gateway.path(&format!("plugins/lib{name}.so"));
    fs::write(&path, library).unwrap();
    path
}

/// Plays a family that only this library has. `arguments` begin with its name.
pub fn simulate(source: &str, arguments: &[&str]) -> (Simulator, Gateway) {
    let home = gateway("");
    install(&home, "simulated", &build(source));
    let config = home.path("collector.toml");
    let arguments = arguments.iter().copied().chain(["-c", config.to_str().unwrap()]);
    (Simulator::with(arguments), home)
}
