//! What meterd's parts say to each other, as plain data. Nothing here does I/O.
//!
//! - [`Record`] and what it is made of: the host's side, from a bus to the sinks.
//! - [`family`] and [`step`]: the plugin's side, as the C ABI carries it.

mod digest;
pub mod family;
pub mod options;
mod record;
mod status;
pub mod step;
pub mod unit;
mod value;

pub use digest::Digest;
pub use record::{
    Body, EVENTS, Event, EventState, Kind, Labels, Layout, Origin, Point, Reading, Record, Series,
};
pub use status::Status;
pub use unit::{Conversion, Units};
pub use value::{Value, tidy};
