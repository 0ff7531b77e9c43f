//! The commands that an installer uses, alone and beside a running collector.

mod export;
mod read;
mod replay;
mod resync;
mod rig;
mod scan;
mod turns;
