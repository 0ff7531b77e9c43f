use std::fmt;

use crate::{Family, Job, Options, Position, Simulator};

/// Why a job failed, in words for the meter's owner. The host adds the device's name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub String);

pub type Result<T> = std::result::Result<T, Error>;

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

impl From<String> for Error {
    fn from(reason: String) -> Self {
        Self(reason)
    }
}

impl From<&str> for Error {
    fn from(reason: &str) -> Self {
        Self(reason.to_owned())
    }
}

impl From<jiff::Error> for Error {
    fn from(error: jiff::Error) -> Self {
        Self(error.to_string())
    }
}

/// One family of meters. A value of the type is one device.
///
/// Several jobs of a device may be under way, and take turns at each `await`. So methods get
/// `&self`: keep what changes in a `Cell` or `RefCell`, and hold no borrow across an `await`.
#[allow(async_fn_in_trait)] // A device stays on one thread, so its futures need not be `Send`.
pub trait Driver: Sized + 'static {
    fn describe() -> Family;

    /// The options are already checked against their declarations.
    fn open(options: &Options) -> Result<Self>;

    /// Fails unless a meter of this family answers, and tells [`Job::info`] what it says of itself.
    ///
    /// It runs at each new contact. With no live stream it runs at each interval, and decides
    /// whether the device is online.
    async fn identify(&self, _job: &Job) -> Result<()> {
        Ok(())
    }

    /// Reads a live or settings stream once, or listens to a pushed one for ever.
    async fn read(&self, _job: &Job, stream: &str) -> Result<()> {
        Err(format!("the plugin cannot read `{stream}`").into())
    }

    /// Reads an archive or a log, oldest first, until nothing newer is left. Call [`Job::commit`]
    /// after each page: records that no cursor follows are dropped.
    async fn read_archive(&self, _job: &Job, stream: &str, _from: Position) -> Result<()> {
        Err(format!("the plugin cannot read `{stream}`").into())
    }

    /// Sets of options for `meterd scan` to identify with, such as `address=1`, likeliest first.
    fn scan_candidates() -> Vec<String> {
        Vec::new()
    }

    /// Plays a meter. The host offers it if [`Family::example`] is set.
    fn simulator(_options: &Options) -> Result<Box<dyn Simulator>> {
        Err("the plugin has no simulator".into())
    }
}
