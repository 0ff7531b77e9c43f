//! Runs a driver in a test, with no host and no I/O.
//!
//! The other end is any [`Simulator`]: the family's own, or a [`Script`] of literal frames.
//! A job is held to the collector's own rules. Functions here panic where a test should fail.

mod outcome;
mod script;
mod session;
mod site;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, HashMap};

use jiff::civil::DateTime;
use meterd_model::Point;
use meterd_model::rules::Rules;
use meterd_model::step::{Now, Task};

pub use self::outcome::{Outcome, Seen, Trace};
pub use self::script::Script;
use self::session::Session;
use self::site::{Bus, Site};
use crate::machine::{Device, Machine};
use crate::{Command, CommandOutcome, Driver, Family, LineSettings, Options, Position, Simulator};

/// One open device, its clock and its folder.
pub struct Bench<D> {
    pub now: Now,
    pub files: BTreeMap<String, Vec<u8>>,
    family: &'static Family,
    device: Device<D>,
    points: HashMap<u16, Point>,
    bus: Bus,
    trace: Trace,
}

/// Checks `KEY=VALUE` pairs with spaces between, and fills in the defaults.
#[track_caller]
pub fn options<D: Driver>(pairs: &str) -> Options {
    Options::parse(&D::describe().options, pairs.split_whitespace()).expect("good options")
}

/// One of the family's commands, with `KEY=VALUE` arguments.
#[track_caller]
pub fn command<D: Driver>(name: &str, pairs: &str) -> Command {
    let details = D::details();
    let spec = details.command_named(name).expect("a declared command");
    spec.parse(pairs.split_whitespace()).expect("good arguments")
}

/// The family's own simulator.
#[track_caller]
pub fn simulator<D: Driver>(pairs: &str) -> Box<dyn Simulator> {
    D::simulator(&options::<D>(pairs)).expect("the simulator starts")
}

impl<D: Driver> Bench<D> {
    /// Opens a device with `KEY=VALUE` pairs. The clock stands at noon on 2026-01-15.
    #[track_caller]
    pub fn open(pairs: &str) -> Self {
        Self::with(&options::<D>(pairs))
    }

    #[track_caller]
    pub fn with(options: &Options) -> Self {
        // As in a library, where the description lasts as long as the process.
        let family: &Family = Box::leak(D::describe().into());
        Self {
            now: DateTime::constant(2026, 1, 15, 12, 0, 0, 0).into(),
            files: BTreeMap::new(),
            device: Device::open(family, &D::details(), options).expect("the device opens"),
            bus: Bus { line: family.line, can_switch: true, retries: 0 },
            family,
            points: HashMap::new(),
            trace: Trace::default(),
        }
    }

    /// By default the line has the family's settings, and can switch. One that cannot is like a
    /// serial server's: the simulator is not told its speed.
    pub fn set_line(&mut self, line: LineSettings, can_switch: bool) {
        (self.bus.line, self.bus.can_switch) = (line, can_switch);
    }

    /// By default the bus has no retries.
    pub fn set_retries(&mut self, retries: u32) {
        self.bus.retries = retries;
    }

    /// Of the last job.
    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    pub fn identify(&mut self, meter: &mut dyn Simulator) -> Outcome {
        self.run(meter, self.device.start(Task::Identify), &mut Rules::new(None))
    }

    /// Reads a stream, or all of an archive. A pushed stream gets one tick, hears what the meter
    /// sends in one of its own, and is then ended.
    #[track_caller]
    pub fn read(&mut self, meter: &mut dyn Simulator, stream: &str) -> Outcome {
        self.read_from(meter, stream, Position::default())
    }

    #[track_caller]
    pub fn read_from(
        &mut self,
        meter: &mut dyn Simulator,
        stream: &str,
        from: Position,
    ) -> Outcome {
        let (stream, spec) = self.family.stream_named(stream).expect("a declared stream");
        let mut rules = Rules::new(Some(spec.kind));
        if !spec.kind.has_cursor() {
            return self.run(meter, self.device.start(Task::Read { stream }), &mut rules);
        }
        let begun_at = from.cursor.clone();
        let machine = self.device.start(Task::ReadArchive { stream, from });
        let mut outcome = self.run(meter, machine, &mut rules);
        if outcome.commits.is_empty() {
            outcome.cursor = begun_at;
        }
        outcome
    }

    /// Runs a command with `KEY=VALUE` arguments.
    #[track_caller]
    pub fn command(
        &mut self,
        meter: &mut dyn Simulator,
        name: &str,
        pairs: &str,
    ) -> CommandOutcome {
        self.run_command(meter, command::<D>(name, pairs))
    }

    /// For a dry run, or a forced one: set that on what [`command`] gives.
    pub fn run_command(&mut self, meter: &mut dyn Simulator, command: Command) -> CommandOutcome {
        let mut rules = Rules::for_command(&command);
        let failure = self.run(meter, self.device.start_command(command), &mut rules).failure;
        rules.outcome(failure)
    }

    fn run(&mut self, meter: &mut dyn Simulator, machine: Machine, rules: &mut Rules) -> Outcome {
        let site = Site::new(meter, self.now, self.bus, &mut self.files);
        let session = Session::new(machine, rules, self.family, &mut self.points);
        let outcome;
        (outcome, self.trace) = session.run(site);
        outcome
    }
}
