//! A wall clock of the test's own for a child process, by libfaketime.

use std::fs;
use std::process::Command;

use jiff::Timestamp;
use tempfile::TempDir;

/// It runs at the real speed, and can be stepped while the process runs.
pub struct FakeClock {
    folder: TempDir,
}

impl FakeClock {
    pub fn at(time: Timestamp) -> FakeClock {
        let clock = FakeClock { folder: TempDir::new().unwrap() };
        clock.set(time);
        clock
    }

    pub fn set(&self, time: Timestamp) {
        let draft = self.folder.path().join("draft");
        fs::write(&draft, format!("{:+}\n", time.duration_since(Timestamp::now()).as_secs()))
            .unwrap();
        fs::rename(draft, self.folder.path().join("offset")).unwrap();
    }

    pub fn apply<'a>(&self, command: &'a mut Command) -> &'a mut Command {
        command
            .env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1")
            .env("FAKETIME_TIMESTAMP_FILE", self.folder.path().join("offset"))
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DISABLE_SHM", "1")
            .env("DONT_FAKE_MONOTONIC", "1")
    }
}
