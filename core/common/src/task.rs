//! Tasks on the collector's one thread.

use std::io;
use std::pin::Pin;

use tokio::sync::watch;
use tokio::task::{JoinHandle, LocalSet};

use crate::supervision::{PanicGuard, fail, fail_point};

/// Runs a future to its end on a new runtime, where [`Task::spawn`] works.
pub fn block_on<T>(future: impl Future<Output = T>) -> io::Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = LocalSet::new().block_on(&runtime, future);
    // A read from a dead network folder, or a name lookup, must not hold up the exit.
    runtime.shutdown_background();
    Ok(result)
}

/// Runs a long-lived future as a task, since [`block_on`] polls its own whenever any task wakes.
pub fn block_on_task<T: 'static>(future: impl Future<Output = T> + 'static) -> io::Result<T> {
    // Boxed, or each call that passes it on would leave a copy on the stack.
    let future = Box::pin(future);
    let joined = block_on(async { tokio::task::spawn_local(future).await })?;
    joined.map_err(|error| match error.try_into_panic() {
        Ok(panic) => std::panic::resume_unwind(panic),
        Err(cancelled) => cancelled.into(),
    })
}

/// A task that is cancelled when this is dropped.
#[derive(Debug)]
pub struct Task(JoinHandle<()>);

impl Task {
    /// For work that soon ends, or that the process can do without.
    pub fn spawn(future: impl Future<Output = ()> + 'static) -> Self {
        // One type for all, or the program would hold tokio's code for a task once for each.
        let future: Pin<Box<dyn Future<Output = ()>>> = Box::pin(future);
        Self(tokio::task::spawn_local(future))
    }

    /// A task that runs until it is cancelled. If it ends or panics, the process fails.
    pub fn spawn_supervised(name: &'static str, future: impl Future + 'static) -> Self {
        Self::supervise(name, future, || false)
    }

    /// Like [`Task::spawn_supervised`], but it may end once `stop` is true or its sender is gone.
    pub fn spawn_stoppable(
        name: &'static str,
        stop: watch::Receiver<bool>,
        future: impl Future + 'static,
    ) -> Self {
        Self::supervise(name, future, move || *stop.borrow() || stop.has_changed().is_err())
    }

    fn supervise(
        name: &'static str,
        future: impl Future + 'static,
        may_end: impl FnOnce() -> bool + 'static,
    ) -> Self {
        // Boxed, or the task would hold the future twice: as a capture, and while it runs.
        let future = Box::pin(future);
        Self::spawn(async move {
            let _guard = PanicGuard(name);
            fail_point(name);
            future.await;
            if !may_end() {
                fail(name, "it has ended unasked");
            }
        })
    }

    /// Waits for the task to end by itself.
    pub async fn join(mut self) {
        let _ = (&mut self.0).await;
    }

    /// Cancels the tasks at one moment, and waits until all that they held is dropped.
    pub async fn cancel_all(tasks: Vec<Self>) {
        tasks.iter().for_each(|task| task.0.abort());
        for task in tasks {
            task.join().await;
        }
    }

    pub fn has_ended(&self) -> bool {
        self.0.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}
