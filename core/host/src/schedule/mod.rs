//! Runs plugins' jobs on their lines, each at its time.
//!
//! A [`Run`] is one job: it does the I/O that the plugin asks for. Commands use that directly. In
//! the collector each [`Device`] has a task for its polls, one for each pushed stream, and one for
//! its archives and settings; they all share one thread, and meet only in their line's queue.

mod archive;
mod cursor;
mod device;
mod due;
mod exchange;
mod filing;
mod meter;
mod poll;
mod pushed;
mod reply_times;
mod run;
mod site;
mod tape;

pub use cursor::request_resync;
pub use device::{Device, Running};
pub use meter::{Item, Meter, Tap};
pub use run::{Failure, MAX_ACTIONS, Run};
pub use site::Site;
pub use tape::{Happening, Piece, Recording, Tape};
