//! What goes wrong in the field, each fault played to the real binary. docs/reliability.md lists them.

mod lines;

mod process;

mod servers;

mod values;
