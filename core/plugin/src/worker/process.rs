//! The collector's end of one worker process. Any failure ends the process, and so does a drop.

use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use meterd_config as config;
use rustix::process::Signal;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::process::{Child, ChildStdin, ChildStdout, Command};
use tokio::time::timeout;

use super::protocol::{self, DecodeError, Load, PIPE_BYTES, Source, WORKER_COMMAND};
use super::sandbox::Enforcement;
use super::timeout::within;
use crate::declarations::Declarations;
use crate::library::Code;
use crate::step::Step;

/// For taking in a library and entering the sandbox, while other workers may be doing the same.
const START_TIMEOUT: Duration = Duration::from_secs(60);
const LOAD_TIMEOUT: Duration = Duration::from_secs(5);
/// Plugins are promised a second. The rest is for a gateway that is busy.
const STEP_TIMEOUT: Duration = Duration::from_secs(3);
/// Small, since all libraries are tried at once at the start, and the heap keeps its largest size.
const COPY_BYTES: usize = 8 << 10;

pub(crate) struct Process {
    child: Child,
    input: ChildStdin,
    output: ChildStdout,
    max_memory: u64,
    enforcement: Option<Enforcement>,
}

/// Why a worker gave no answer.
enum Failure {
    /// A pipe has closed, so the process has probably ended.
    Closed,
    TimedOut,
    Message(DecodeError),
}

impl From<io::Error> for Failure {
    fn from(_: io::Error) -> Self {
        Self::Closed
    }
}

impl From<DecodeError> for Failure {
    fn from(error: DecodeError) -> Self {
        Self::Message(error)
    }
}

impl Process {
    /// Starts a worker and has it load the library. The error is the reason, for people.
    pub(crate) async fn start(
        code: &Code,
        settings: config::Plugin,
    ) -> Result<(Self, Declarations), String> {
        let mut process = Self::spawn(settings.max_memory)
            .map_err(|error| format!("no child process can be started for it: {error}"))?;
        let reason = match process.load(code, settings.sandbox).await {
            Ok(declarations) => return Ok((process, declarations)),
            Err(Failure::Closed) => {
                format!("{} while it was being loaded", process.cause_of_end().await)
            }
            Err(Failure::TimedOut) => "it hung while it was being loaded".into(),
            Err(Failure::Message(error)) => error.to_string(),
        };
        process.stop().await;
        Err(reason)
    }

    /// None if it runs with no sandbox.
    pub(crate) fn enforcement(&self) -> Option<Enforcement> {
        self.enforcement
    }

    fn spawn(max_memory: u64) -> io::Result<Self> {
        // This path still means the running program after an upgrade has replaced its file.
        let program = std::env::var_os("METERD_WORKER_PROGRAM").unwrap_or("/proc/self/exe".into());
        // The environment may hold secrets, which are no business of a plugin's.
        let kept = ["PATH", "LD_LIBRARY_PATH"].map(|name| Some((name, std::env::var_os(name)?)));
        let mut child = Command::new(program)
            .arg0("meterd")
            .arg(WORKER_COMMAND)
            .env_clear()
            .envs(kept.into_iter().flatten())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .process_group(0)
            .kill_on_drop(true)
            .spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        Ok(Self { child, input, output, max_memory, enforcement: None })
    }

    async fn load(&mut self, code: &Code, sandbox: bool) -> Result<Declarations, Failure> {
        let started = timeout(START_TIMEOUT, self.send_library(code, sandbox)).await;
        self.enforcement = started.map_err(|_| Failure::TimedOut)??;
        let message = within(LOAD_TIMEOUT, self.child.id(), receive(&mut self.output)).await;
        Ok(protocol::decode_declarations(&message.ok_or(Failure::TimedOut)??)?)
    }

    /// Gives what the worker's sandbox enforces, which it tells before the library has run.
    async fn send_library(
        &mut self,
        code: &Code,
        sandbox: bool,
    ) -> Result<Option<Enforcement>, Failure> {
        let source = match code {
            Code::Linked(index, _) => Source::Linked(*index),
            Code::Image { copy, entry_names } => {
                Source::Image { size: copy.metadata()?.len(), entry_names: entry_names.clone() }
            }
        };
        let mut bytes = Vec::new();
        protocol::append(&mut bytes, &Load { source, max_memory: self.max_memory, sandbox });
        self.input.write_all(&bytes).await?;
        if let Code::Image { copy, .. } = code {
            bytes.resize(COPY_BYTES, 0);
            let mut offset = 0;
            while let length @ 1.. = copy.read_at(&mut bytes, offset)? {
                self.input.write_all(&bytes[..length]).await?;
                offset += length as u64;
            }
        }
        Ok(protocol::decode(&receive(&mut self.output).await?)?)
    }

    /// Sends `count` encoded calls, and hands over each one's step as it comes.
    ///
    /// Gives the process back, unless it failed.
    pub(super) async fn call(
        mut self,
        calls: &[u8],
        count: usize,
        mut take_step: impl FnMut(Step),
    ) -> Result<Self, String> {
        let id = self.child.id();
        // Both at once: a worker whose steps fill their pipe reads no further calls.
        let write = async {
            // If the worker has gone, reading finds that out, after the steps that it did send.
            let _ = self.input.write_all(calls).await;
            std::future::pending().await
        };
        let read = async {
            let mut output = BufReader::with_capacity(PIPE_BYTES, &mut self.output);
            for _ in 0..count {
                let message = within(STEP_TIMEOUT, id, receive(&mut output)).await;
                take_step(match protocol::decode_step(&message.ok_or(Failure::TimedOut)??) {
                    Err(DecodeError::Refused(why)) => {
                        Step::failed(format!("the plugin is at fault: {why}"))
                    }
                    step => step?,
                });
            }
            // Anything more would be taken for the answer to another call.
            if output.buffer().is_empty() { Ok(()) } else { Err(DecodeError::Malformed.into()) }
        };
        let outcome = tokio::select! {
            biased;
            never = write => never,
            outcome = read => outcome,
        };
        let reason = match outcome {
            Ok(()) => return Ok(self),
            Err(Failure::Closed) => self.cause_of_end().await,
            Err(Failure::TimedOut) => {
                format!("it hung: a step took more than {} s", STEP_TIMEOUT.as_secs())
            }
            Err(Failure::Message(error)) => error.to_string(),
        };
        self.stop().await;
        Err(reason)
    }

    pub(crate) async fn stop(mut self) {
        let _ = self.child.kill().await;
    }

    async fn cause_of_end(&mut self) -> String {
        match timeout(STEP_TIMEOUT, self.child.wait()).await {
            Ok(Ok(status)) => describe_end(status, self.max_memory),
            _ => "it closed its pipe to the host".into(),
        }
    }
}

async fn receive(output: &mut (impl AsyncRead + Unpin)) -> Result<Vec<u8>, Failure> {
    let mut prefix = [0; 4];
    output.read_exact(&mut prefix).await?;
    let mut message = vec![0; protocol::message_length(prefix)?];
    output.read_exact(&mut message).await?;
    Ok(message)
}

fn describe_end(status: ExitStatus, max_memory: u64) -> String {
    // An allocation that fails shows only as one of these two.
    let memory = format!("or ran out of its {} MiB of memory", max_memory >> 20);
    match status.signal().and_then(Signal::from_named_raw) {
        Some(Signal::SEGV) => format!("it crashed with a segmentation fault, {memory}"),
        Some(Signal::ABORT) => format!("it aborted, {memory}"),
        Some(_) => format!("it crashed ({status})"),
        None => format!("it ended its process ({status})"),
    }
}
