//! Turns a driver's `async fn` into a state machine that is stepped by hand.

use std::cell::RefCell;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use meterd_model::step::{Action, Input, Now, Output, SendFlags, Task};

use crate::record::Points;
use crate::simulator::Effect;
use crate::{Driver, Family, Heard, Job, Options, Result, Simulator};

/// An open device.
pub(crate) struct Device<D> {
    driver: Rc<D>,
    points: Rc<RefCell<Points>>,
    streams: Rc<[String]>,
}

impl<D: Driver> Device<D> {
    pub(crate) fn open(family: &Family, options: &Options) -> Result<Self> {
        Ok(Self {
            driver: Rc::new(D::open(options)?),
            points: Rc::default(),
            streams: family.streams.iter().map(|stream| stream.name.clone()).collect(),
        })
    }

    pub(crate) fn start(&self, task: Task) -> Machine {
        let (driver, streams) = (self.driver.clone(), self.streams.clone());
        let job = Job::new(self.points.clone(), self.streams.clone());
        Machine::new(job, async move |job| {
            let name = |stream: u32| streams.get(stream as usize).ok_or("no such stream");
            match task {
                Task::Identify => driver.identify(job).await,
                Task::Read { stream } => driver.read(job, name(stream)?).await,
                Task::ReadArchive { stream, from } => {
                    driver.read_archive(job, name(stream)?, from).await
                }
            }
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
        Self::new(Job::new(Rc::default(), Rc::default()), async move |job| {
            loop {
                let effects = match job.listen().await {
                    Heard::Bytes(bytes) => simulator.receive(job.now(), &bytes),
                    Heard::Tick => simulator.tick(job.now()),
                };
                for effect in effects {
                    let action = match effect {
                        Effect::Send(bytes) => Action::Send(bytes, SendFlags::default()),
                        Effect::WriteFile { name, data } => Action::WriteFile { name, data },
                    };
                    job.ask(action).await;
                }
            }
        })
    }

    pub(crate) fn step(&mut self, now: Now, input: Input<'_>) -> Action {
        let Some(mut future) = self.future.take() else {
            return Action::Failed("the job has already ended".into());
        };
        self.job.wake(now, input);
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

    /// What the steps so far have handed over.
    pub(crate) fn take_outputs(&self) -> Vec<Output> {
        self.job.outputs.take()
    }
}
