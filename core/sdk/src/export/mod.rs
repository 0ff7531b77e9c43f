//! The plugin's side of the C ABI. Authors need only [`crate::export!`].
#![allow(unsafe_code)]

mod host;

use std::ffi::c_void;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr::{from_ref, null, null_mut};
use std::sync::OnceLock;

pub use meterd_abi::Plugin;
use meterd_abi::{self as abi, Bytes, Growable};
use meterd_model::step::{Action, FileStat, Input, Level, Now, Output, Position, Stamp, Task};

use self::host::Host;
use crate::machine::{Device, Machine};
use crate::{Driver, Error, Family, Result};

/// Makes a [`Driver`] this library's plugin.
///
/// Families that are also linked into one program each need an entry name of their own, which the
/// loader derives from the file's name: `export!(Vkt9, meterd_vkt9_entry)` in `libmeterd_vkt9.so`.
#[macro_export]
macro_rules! export {
    ($driver:ty) => {
        $crate::export!($driver, meterd_plugin_entry);
    };
    ($driver:ty, $entry:ident) => {
        /// The plugin's table, for meterd.
        #[allow(unsafe_code)]
        #[unsafe(no_mangle)]
        pub extern "C" fn $entry() -> *const $crate::export::Plugin {
            struct This;
            impl $crate::export::Exported for This {
                type Driver = $driver;
                fn cell() -> &'static ::std::sync::OnceLock<$crate::export::Tables> {
                    static TABLES: ::std::sync::OnceLock<$crate::export::Tables> =
                        ::std::sync::OnceLock::new();
                    &TABLES
                }
            }
            $crate::export::entry::<This>()
        }
    };
}

/// Joins a driver to its own static, which a generic function cannot have.
pub trait Exported {
    type Driver: Driver;

    fn cell() -> &'static OnceLock<Tables>;
}

pub struct Tables {
    family: Family,
    plugin: Plugin,
    archive: abi::Archive,
    scan: abi::Scan,
    simulator: Option<abi::Simulator>,
}

// SAFETY: the only pointers lead into `family`'s strings, which never change.
unsafe impl Send for Tables {}
// SAFETY: as for `Send`.
unsafe impl Sync for Tables {}

fn tables<E: Exported>() -> &'static Tables {
    E::cell().get_or_init(|| {
        let family = E::Driver::describe();
        Tables {
            plugin: Plugin {
                abi: abi::ABI,
                describe: Some(describe::<E>),
                open: Some(open::<E>),
                close: Some(free::<Device<E::Driver>>),
                start: Some(start::<E::Driver>),
                step: Some(step),
                end: Some(free::<Running>),
                extension: Some(extension::<E>),
                ..Plugin::empty()
            },
            archive: abi::Archive {
                start: Some(start_archive::<E::Driver>),
                ..abi::Archive::empty()
            },
            scan: abi::Scan { candidates: Some(candidates::<E::Driver>), ..abi::Scan::empty() },
            simulator: family.example.as_ref().map(|example| abi::Simulator {
                example_device: Bytes::of(&example.device),
                example_options: Bytes::of(&example.options),
                start: Some(start_simulator::<E>),
                ..abi::Simulator::empty()
            }),
            family,
        }
    })
}

pub fn entry<E: Exported>() -> *const Plugin {
    guarded(|| Ok(from_ref(&tables::<E>().plugin))).unwrap_or(null())
}

/// Stops a panic, which must not cross the boundary.
fn guarded<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Err(Error(format!("the plugin panicked: {text}")))
    })
}

/// Hands a new state to the host, or tells it why there is none.
fn boxed<T>(host: &Host, make: impl FnOnce() -> Result<T>) -> *mut c_void {
    match guarded(make) {
        Ok(state) => Box::into_raw(Box::new(state)).cast(),
        Err(error) => {
            host.take(Output::Log(Level::Error, error.0));
            null_mut()
        }
    }
}

unsafe extern "C" fn free<T>(state: *mut c_void) {
    // SAFETY: the host returns each pointer from `boxed` once, to the function for its type.
    let state = unsafe { Box::from_raw(state.cast::<T>()) };
    let _ = catch_unwind(AssertUnwindSafe(|| drop(state)));
}

unsafe extern "C" fn extension<E: Exported>(name: Bytes) -> *const c_void {
    let tables = tables::<E>();
    // SAFETY: the name is valid during the call.
    match std::str::from_utf8(unsafe { name.as_slice() }) {
        Ok(abi::ARCHIVE) => from_ref(&tables.archive).cast(),
        Ok(abi::SCAN) => from_ref(&tables.scan).cast(),
        Ok(abi::SIMULATOR) => tables.simulator.as_ref().map_or(null(), from_ref).cast(),
        _ => null(),
    }
}

unsafe extern "C" fn describe<E: Exported>(host: *const abi::Host) {
    // SAFETY: the host's table is valid during the call.
    unsafe { Host::new(host) }.describe(&tables::<E>().family);
}

unsafe extern "C" fn candidates<D: Driver>(host: *const abi::Host, add: Option<abi::AddCandidate>) {
    let Some(add) = add else { return };
    for options in guarded(|| Ok(D::scan_candidates())).unwrap_or_default() {
        // SAFETY: the host's table and its function are valid during the call.
        unsafe { add(host, Bytes::of(&options)) };
    }
}

unsafe extern "C" fn open<E: Exported>(host: *const abi::Host) -> *mut c_void {
    // SAFETY: the host's table is valid during the call.
    let host = unsafe { Host::new(host) };
    let family = &tables::<E>().family;
    boxed(&host, || Device::<E::Driver>::open(family, &host.options(family)))
}

/// A job, with its last action: the host reads that one's bytes after the step has returned.
struct Running(Machine, Action);

impl From<Machine> for Running {
    fn from(machine: Machine) -> Self {
        Self(machine, Action::More)
    }
}

unsafe extern "C" fn start<D: Driver>(
    device: *mut c_void,
    host: *const abi::Host,
    task: *const abi::Task,
) -> *mut c_void {
    // SAFETY: `device` came from `open`, and the other two are valid during the call.
    let (device, host, task) =
        unsafe { (&*device.cast::<Device<D>>(), Host::new(host), abi::Task::read(task)) };
    boxed(&host, || {
        let task = match task.map(|task| (task.kind, task.stream)) {
            Some((abi::TASK_IDENTIFY, _)) => Task::Identify,
            Some((abi::TASK_READ, stream)) => Task::Read { stream },
            _ => return Err("the plugin does not know this kind of job".into()),
        };
        Ok(Running::from(device.start(task)))
    })
}

unsafe extern "C" fn start_archive<D: Driver>(
    device: *mut c_void,
    host: *const abi::Host,
    position: *const abi::Position,
) -> *mut c_void {
    // SAFETY: `device` came from `open`, and the other two are valid during the call.
    let (device, host, position) =
        unsafe { (&*device.cast::<Device<D>>(), Host::new(host), abi::Position::read(position)) };
    boxed(&host, || {
        let position = position.ok_or("no position")?;
        let from = Position {
            // SAFETY: the cursor is valid during the call.
            cursor: unsafe { position.cursor.as_slice() }.to_vec(),
            since: stamp(position.since).to_datetime(),
        };
        let stream = position.stream;
        Ok(Running::from(device.start(Task::ReadArchive { stream, from })))
    })
}

unsafe extern "C" fn start_simulator<E: Exported>(host: *const abi::Host) -> *mut c_void {
    // SAFETY: the host's table is valid during the call.
    let host = unsafe { Host::new(host) };
    boxed(&host, || {
        let simulator = E::Driver::simulator(&host.options(&tables::<E>().family))?;
        Ok(Running::from(Machine::simulating(simulator)))
    })
}

unsafe extern "C" fn step(
    job: *mut c_void,
    host: *const abi::Host,
    input: *const abi::Input,
    action: *mut abi::Action,
) {
    // SAFETY: `job` came from a `start`, and the others are valid during the call.
    let (Running(machine, last_action), host, input) =
        unsafe { (&mut *job.cast::<Running>(), Host::new(host), abi::Input::read(input)) };
    let stepped = guarded(|| {
        let input = input.ok_or("no input")?;
        let now = Now {
            local: stamp(input.now).to_datetime().unwrap_or_default(),
            zone_has_summer_time: input.flags & abi::ZONE_HAS_SUMMER_TIME != 0,
        };
        // SAFETY: the input's data is valid during the call.
        Ok(machine.step(now, decode_input(&input, unsafe { input.data.as_slice() })?))
    });
    // Also after a panic: the device remembers the points that it declared, so the host must too.
    for output in machine.take_outputs() {
        host.take(output);
    }
    *last_action = stepped.unwrap_or_else(|error| Action::Failed(error.0));
    // SAFETY: `action` is writable during the call, and its bytes live on in the job.
    unsafe { encode_action(last_action).write(action) };
}

fn stamp(time: abi::Time) -> Stamp {
    let abi::Time { year, month, day, hour, minute, second, .. } = time;
    Stamp { year, month, day, hour, minute, second }
}

fn decode_input<'a>(input: &abi::Input, data: &'a [u8]) -> Result<Input<'a>> {
    let stat = FileStat { size: input.file_size, version: input.file_version };
    Ok(match input.kind {
        abi::INPUT_GO => Input::Go,
        abi::INPUT_RECEIVED => Input::Received(data),
        abi::INPUT_NO_REPLY => Input::NoReply(std::str::from_utf8(data).unwrap_or("no reply")),
        abi::INPUT_TICK => Input::Tick,
        abi::INPUT_FILE => Input::File { data, stat },
        abi::INPUT_NO_FILE => Input::NoFile,
        _ => return Err("the plugin does not know this kind of input".into()),
    })
}

fn encode_action(action: &Action) -> abi::Action {
    let plain =
        |kind, data: &[u8]| abi::Action { kind, data: Bytes::of(data), ..abi::Action::empty() };
    match action {
        Action::Done => plain(abi::ACTION_DONE, &[]),
        Action::Failed(reason) => plain(abi::ACTION_FAILED, reason.as_bytes()),
        Action::Send(bytes, flags) => abi::Action {
            flags: u32::from(flags.numbered) * abi::SEND_NUMBERED
                + u32::from(flags.keep_echo) * abi::SEND_KEEP_ECHO,
            ..plain(abi::ACTION_SEND, bytes)
        },
        Action::More => plain(abi::ACTION_MORE, &[]),
        Action::Retry(reason) => plain(abi::ACTION_RETRY, reason.as_bytes()),
        Action::Listen => plain(abi::ACTION_LISTEN, &[]),
        Action::Wait { millis } => abi::Action { amount: *millis, ..plain(abi::ACTION_WAIT, &[]) },
        Action::ReadFile { name, offset, length } => abi::Action {
            name: Bytes::of(name),
            offset: *offset,
            amount: *length,
            ..plain(abi::ACTION_READ_FILE, &[])
        },
        Action::WriteFile { name, data } => {
            abi::Action { name: Bytes::of(name), ..plain(abi::ACTION_WRITE_FILE, data) }
        }
    }
}
