//! Runs a driver in a test, with no host and no I/O.
//!
//! The other end is any [`Simulator`]: the family's own, or a [`Script`] of literal frames.
//! Functions here panic where a test should fail.

use std::collections::{BTreeMap, HashMap, VecDeque};

use jiff::civil::DateTime;
use meterd_model::Point;
use meterd_model::step::{Action, Input, Now, Output, Sample, Task};

use crate::machine::{Device, Machine};
use crate::simulator::Effect;
use crate::{
    Digest, Driver, Event, Family, FileStat, Heading, Options, Position, Quantity, Simulator,
    Status, Value, hex,
};

/// A job that takes more steps than this is taken to loop.
const MAX_STEPS: usize = 200_000;

/// One open device, its clock and its folder.
pub struct Bench<D> {
    pub now: Now,
    pub files: BTreeMap<String, Vec<u8>>,
    family: Family,
    device: Device<D>,
    points: HashMap<u16, Point>,
}

/// All that a job did.
#[derive(Debug, Default)]
pub struct Outcome {
    pub failure: Option<String>,
    /// In an archive job, only those that a cursor followed. So with `events`.
    pub records: Vec<Seen>,
    pub events: Vec<(Heading, Event)>,
    pub info: BTreeMap<String, String>,
    /// The last one committed, or the one that the job began with.
    pub cursor: Vec<u8>,
    /// Every cursor that was committed, to go on from the middle of a job.
    pub commits: Vec<Vec<u8>>,
    pub requests: Vec<Vec<u8>>,
    /// The length that each read of a file asked for.
    pub file_reads: Vec<u32>,
    pub logs: Vec<String>,
    pub relayed: Vec<u8>,
    pub refreshed: Vec<String>,
}

/// A record, in the meter's own units.
#[derive(Clone, Debug, PartialEq)]
pub struct Seen {
    pub heading: Heading,
    pub readings: BTreeMap<String, (Point, Value, Status)>,
}

impl Seen {
    /// A reading as text, such as `71.25 degC` or `null degC [not_connected]`.
    #[track_caller]
    pub fn show(&self, name: &str) -> String {
        let (point, value, status) = &self.readings[name];
        let value = value.number().map_or("null".into(), |number| number.to_string());
        let flags = if status.is_good() { String::new() } else { format!(" {status:?}") };
        format!("{value} {}{flags}", point.unit)
    }
}

/// Checks `KEY=VALUE` pairs with spaces between, and fills in the defaults.
#[track_caller]
pub fn options<D: Driver>(pairs: &str) -> Options {
    Options::parse(&D::describe().options, pairs.split_whitespace()).expect("good options")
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
        let family = D::describe();
        Self {
            now: DateTime::constant(2026, 1, 15, 12, 0, 0, 0).into(),
            files: BTreeMap::new(),
            device: Device::open(&family, options).expect("the device opens"),
            family,
            points: HashMap::new(),
        }
    }

    pub fn identify(&mut self, meter: &mut dyn Simulator) -> Outcome {
        self.run(meter, Task::Identify)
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
        let task = match self.family.stream_named(stream).expect("a declared stream") {
            (stream, spec) if spec.kind.has_cursor() => Task::ReadArchive { stream, from },
            (stream, _) => Task::Read { stream },
        };
        self.run(meter, task)
    }

    fn run(&mut self, meter: &mut dyn Simulator, task: Task) -> Outcome {
        let mut outcome = Outcome::default();
        let is_archive = matches!(task, Task::ReadArchive { .. });
        if let Task::ReadArchive { from, .. } = &task {
            outcome.cursor.clone_from(&from.cursor);
        }
        let mut machine = self.device.start(task);
        outcome.failure = self.converse(&mut machine, meter, &mut outcome);

        let mut committed = (0, 0);
        for output in machine.take_outputs() {
            if matches!(output, Output::Cursor(_)) {
                committed = (outcome.records.len(), outcome.events.len());
            }
            self.take(output, &mut outcome);
        }
        if is_archive {
            outcome.records.truncate(committed.0);
            outcome.events.truncate(committed.1);
        }
        outcome
    }

    /// Plays the host, with no retries. Returns why the job failed, if it did.
    fn converse(
        &mut self,
        machine: &mut Machine,
        meter: &mut dyn Simulator,
        outcome: &mut Outcome,
    ) -> Option<String> {
        let now = self.now;
        let mut unasked = self.carry_out(meter.tick(now.local));
        let (mut reply, mut received) = (VecDeque::new(), Vec::new());
        let mut ticked = false;
        let mut action = machine.step(now, Input::Go);
        for _ in 0..MAX_STEPS {
            action = match action {
                Action::Done => return None,
                Action::Failed(reason) => return Some(reason),
                Action::Send(request, _) => {
                    reply = self.carry_out(meter.receive(now.local, &request));
                    received.clear();
                    outcome.requests.push(request);
                    Action::More
                }
                Action::More => match reply.pop_front() {
                    Some(piece) => {
                        received.extend(piece);
                        machine.step(now, Input::Received(&received))
                    }
                    None => machine.step(now, Input::NoReply("no reply")),
                },
                Action::Retry(reason) => machine.step(now, Input::NoReply(&reason)),
                Action::Listen if !ticked => {
                    ticked = true;
                    machine.step(now, Input::Tick)
                }
                Action::Listen => {
                    let piece = reply.pop_front().or_else(|| unasked.pop_front())?;
                    machine.step(now, Input::Received(&piece))
                }
                Action::Wait { .. } => machine.step(now, Input::Go),
                Action::ReadFile { name, offset, length } => {
                    outcome.file_reads.push(length);
                    machine.step(now, self.file_range(&name, offset, length))
                }
                Action::WriteFile { .. } => panic!("a driver wrote a file"),
            };
        }
        panic!("the job took {MAX_STEPS} steps");
    }

    /// Writes the files, and returns what was sent.
    fn carry_out(&mut self, effects: Vec<Effect>) -> VecDeque<Vec<u8>> {
        let mut sent = VecDeque::new();
        for effect in effects {
            match effect {
                Effect::Send(bytes) => sent.push_back(bytes),
                Effect::WriteFile { name, data } => drop(self.files.insert(name, data)),
            }
        }
        sent
    }

    fn file_range(&self, name: &str, offset: u64, length: u32) -> Input<'_> {
        let Some((_, file)) = self.files.iter().find(|(known, _)| known.eq_ignore_ascii_case(name))
        else {
            return Input::NoFile;
        };
        let size = file.len() as u64;
        let end = offset.saturating_add(length.into());
        let version = Digest::default().field(file).finish();
        Input::File {
            data: &file[offset.min(size) as usize..end.min(size) as usize],
            stat: FileStat { size, version },
        }
    }

    fn take(&mut self, output: Output, outcome: &mut Outcome) {
        match output {
            Output::Declare(number, point) => {
                let known = Quantity::named(&point.quantity);
                assert!(known.is_none_or(|known| known.has_unit(&point.unit)), "{point:?}");
                self.points.insert(number, point);
            }
            Output::Record(heading, samples) => outcome.records.push(self.seen(heading, &samples)),
            Output::Event(heading, event) => outcome.events.push((heading, event)),
            Output::Info { key, value } => drop(outcome.info.insert(key, value)),
            Output::Cursor(cursor) => {
                outcome.commits.push(cursor.clone());
                outcome.cursor = cursor;
            }
            Output::Progress { .. } => {}
            Output::Refresh { stream } => {
                outcome.refreshed.push(self.family.streams[stream as usize].name.clone());
            }
            Output::Relay(bytes) => outcome.relayed.extend(bytes),
            Output::Log(_, text) => outcome.logs.push(text),
        }
    }

    fn seen(&self, heading: Heading, samples: &[Sample]) -> Seen {
        let mut readings = BTreeMap::new();
        for sample in samples {
            let point = &self.points[&sample.point];
            let reading = meterd_model::Reading::new(sample.value, sample.status);
            let twin =
                readings.insert(point.name.clone(), (point.clone(), reading.value, reading.status));
            assert!(twin.is_none(), "`{}` is in the record twice", point.name);
        }
        Seen { heading, readings }
    }
}

/// A meter that knows only literal frames, and is silent to any other request.
#[derive(Clone, Debug, Default)]
pub struct Script {
    replies: Vec<(Vec<u8>, Vec<u8>)>,
    unasked: Vec<Vec<u8>>,
}

impl Script {
    /// Answers this request with this reply, both in hex.
    #[must_use]
    #[track_caller]
    pub fn on(mut self, request: &str, reply: &str) -> Self {
        let [request, reply] = [request, reply].map(|text| hex::decode(text).expect("hex"));
        self.replies.push((request, reply));
        self
    }

    /// Sends these bytes unasked, once.
    #[must_use]
    pub fn sends(mut self, bytes: impl Into<Vec<u8>>) -> Self {
        self.unasked.push(bytes.into());
        self
    }
}

impl Simulator for Script {
    fn receive(&mut self, _: DateTime, bytes: &[u8]) -> Vec<Effect> {
        let matching = self.replies.iter().filter(|(request, _)| request == bytes);
        matching.map(|(_, reply)| Effect::Send(reply.clone())).collect()
    }

    fn tick(&mut self, _: DateTime) -> Vec<Effect> {
        self.unasked.drain(..).map(Effect::Send).collect()
    }
}
