//! Faults on the way to the meters: serial ports, TCP, modems and relays.

mod bounds;
mod frames;
mod late;
mod modems;
mod ports;
mod relays;
mod rig;
mod sharing;
mod timing;
