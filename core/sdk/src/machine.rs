//! Turns a driver's `async fn` into a state machine that is stepped by hand.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use meterd_model::extras::{Extras, StepContext};
use meterd_model::step::{Action, Input, MAX_FRAME_BYTES, Output, SendFlags, Task};

use crate::point::Points;
use crate::simulator::Effect;
use crate::{
    Command, CommandError, Details, Driver, Family, Heard, Job, Options, Result, Simulator, Stream,
};

/// An open device.
pub(crate) struct Device<D> {
    pub(crate) driver: Rc<D>,
    points: Rc<RefCell<Points>>,
    streams: &'static [Stream],
}

impl<D: Driver> Device<D> {
    pub(crate) fn open(
        family: &'static Family,
        details: &Details,
        options: &Options,
    ) -> Result<Self> {
        // The C ABI marks each secret on its option, so a host cannot notice a misspelt name.
        let arguments = details.commands.iter().flat_map(|command| &command.arguments);
        let specs = family.options.iter().chain(arguments);
        let is_unknown = |name: &&String| specs.clone().all(|spec| spec.name != **name);
        if let Some(name) = details.secrets.iter().find(is_unknown) {
            return Err(format!("the plugin is at fault: the secret `{name}` is no option").into());
        }
        Ok(Self {
            driver: Rc::new(D::open(options)?),
            points: Rc::default(),
            streams: &family.streams,
        })
    }

    pub(crate) fn start(&self, task: Task) -> Machine {
        let (driver, streams) = (self.driver.clone(), self.streams);
        let job = Job::new(self.points.clone(), self.streams);
        Machine::new(job, async move |job| {
            let name = |stream: u32| {
                streams.get(stream as usize).map(|it| &it.name).ok_or("no such stream")
            };
            match task {
                Task::Identify => driver.identify(job).await,
                Task::Read { stream } => driver.read(job, name(stream)?).await,
                Task::ReadArchive { stream, from } => {
                    driver.read_archive(job, name(stream)?, from).await
                }
            }
        })
    }

    pub(crate) fn start_command(&self, command: Command) -> Machine {
        let driver = self.driver.clone();
        Machine::new(Job::new(self.points.clone(), self.streams), async move |job| {
            let Err(error) = driver.command(job, &command).await else { return Ok(()) };
            job.extras.borrow_mut().is_refusal = matches!(error, CommandError::Refused(_));
            let (CommandError::Refused(reason) | CommandError::Failed(reason)) = error;
            Err(reason.into())
        })
    }
}

/// A job under way.
pub(crate) struct Machine {
    job: Rc<Job>,
    /// None once it has finished, or while it is being stepped: a panic leaves it so.
    future: Option<Pin<Box<dyn Future<Output = Result<()>>>>>,
}

impl Machine {
    fn new(job: Job, work: impl AsyncFnOnce(&Job) -> Result<()> + 'static) -> Self {
        let job = Rc::new(job);
        let shared = job.clone();
        let future = Box::pin(async move { work(&shared).await });
        Self { job, future: Some(future) }
    }

    pub(crate) fn simulating(mut simulator: Box<dyn Simulator>) -> Self {
        Self::new(Job::new(Rc::default(), &[]), async move |job| {
            let mut known_line = None;
            loop {
                let heard = job.listen().await;
                if let Some(line) = job.line().filter(|line| known_line != Some(*line)) {
                    known_line = Some(line);
                    simulator.set_line(line);
                }
                let effects = match heard {
                    Heard::Bytes(bytes) => simulator.receive(job.now(), &bytes),
                    Heard::Tick => simulator.tick(job.now()),
                };
                for effect in effects {
                    match effect {
                        Effect::Send(bytes) => {
                            for piece in bytes.chunks(MAX_FRAME_BYTES) {
                                job.ask(Action::Send(piece.into(), SendFlags::default())).await;
                            }
                        }
                        Effect::WriteFile { name, data } => {
                            job.ask(Action::WriteFile { name, data }).await;
                        }
                    }
                }
            }
        })
    }

    pub(crate) fn step(&mut self, context: StepContext, input: Input<'_>) -> Action {
        let Some(mut future) = self.future.take() else {
            return Action::Failed("the job has already ended".into());
        };
        self.job.wake(context, input);
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(())) => Action::Done,
            Poll::Ready(Err(error)) => Action::Failed(error.0),
            Poll::Pending => {
                self.future = Some(future);
                let foreign =
                    || Action::Failed("the plugin awaited something besides its job".into());
                self.job.action.take().unwrap_or_else(foreign)
            }
        }
    }

    /// What the last step handed over. Call it after each.
    pub(crate) fn take_results(&self) -> (Vec<Output>, Extras) {
        (self.job.outputs.take(), self.job.extras.take())
    }
}
