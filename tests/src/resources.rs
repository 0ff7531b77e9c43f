//! A collector's disk, memory and descriptors.

use std::fs;
use std::process::Command;

use rustix::process::{Pid, Resource, getrlimit, prlimit};

use crate::Process;

/// A full disk that needs no root: a limit of zero on the size of the process's files, so that
/// every write fails.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Disk {
    Roomy,
    Full,
}

impl Disk {
    /// Starts a command on such a disk. Its log goes through a pipe, which the limit spares.
    pub fn spawn(self, command: &Command) -> Process {
        let limit = if self == Disk::Full { "ulimit -Sf 0;" } else { "" };
        let mut shell = Command::new("bash");
        shell.arg("-c").arg(format!("exec 2> >(exec cat >&2); {limit} exec \"$0\" \"$@\""));
        shell.arg(command.get_program()).args(command.get_args());
        for (name, value) in command.get_envs() {
            match value {
                Some(value) => shell.env(name, value),
                None => shell.env_remove(name),
            };
        }
        if let Some(folder) = command.get_current_dir() {
            shell.current_dir(folder);
        }
        Process::spawn(&mut shell)
    }

    /// Changes the disk under a process that [`Disk::spawn`] started, and that has logged since.
    pub fn give_to(self, process: &Process) {
        let mut limit = getrlimit(Resource::Fsize);
        if self == Disk::Full {
            limit.current = Some(0);
        }
        let id = Pid::from_raw(process.id().cast_signed());
        prlimit(id, Resource::Fsize, limit).expect("the process is running");
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Resident, and backed by no file: the heap and the stacks.
    pub memory_kib: usize,
    pub descriptors: usize,
}

impl Usage {
    pub fn of(process: &Process) -> Usage {
        let folder = format!("/proc/{}", process.id());
        let status = fs::read_to_string(format!("{folder}/status")).unwrap();
        let line = status.lines().find_map(|line| line.strip_prefix("RssAnon:"));
        let line = line.expect("the process is running");
        Usage {
            memory_kib: line.trim_end_matches("kB").trim().parse().unwrap(),
            descriptors: fs::read_dir(format!("{folder}/fd")).unwrap().count(),
        }
    }

    /// The least of each. Work under way comes and goes, but a leak raises this floor.
    pub fn floor(samples: &[Usage]) -> Usage {
        Usage {
            memory_kib: samples.iter().map(|usage| usage.memory_kib).min().unwrap(),
            descriptors: samples.iter().map(|usage| usage.descriptors).min().unwrap(),
        }
    }
}
