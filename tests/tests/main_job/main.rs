//! The main job: meters on one side, real servers on the other, and the real binary between.

mod bad_config;
mod delivery;
mod peers;
