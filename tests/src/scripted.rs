//! A Modbus RTU meter behind a TCP port, whose answers a test can change at any moment.
//!
//! Requests and replies are PDUs. A script usually takes a simulator's reply, and alters it.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crc::{CRC_16_IBM_3740, Crc};
use jiff::SignedDuration;
use jiff::civil::DateTime;
use meterd_sdk::modbus::Framing;
use meterd_sdk::simulator::{Effect, seconds};
use meterd_sdk::{Driver, Options};

type Script = Box<dyn FnMut(&[u8]) -> Option<Vec<u8>> + Send>;

struct State {
    script: Script,
    requests: Vec<Vec<u8>>,
}

pub struct ScriptedMeter {
    address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl ScriptedMeter {
    /// The script gives the reply to each request, or none for silence.
    pub fn start(script: impl FnMut(&[u8]) -> Option<Vec<u8>> + Send + 'static) -> ScriptedMeter {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = listener.local_addr().unwrap();
        let state = Arc::new(Mutex::new(State { script: Box::new(script), requests: Vec::new() }));
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { return };
                thread::spawn(move || serve(socket, &state));
            }
        });
        ScriptedMeter { address, state }
    }

    pub fn play(&self, script: impl FnMut(&[u8]) -> Option<Vec<u8>> + Send + 'static) {
        self.state.lock().unwrap().script = Box::new(script);
    }

    /// The keys of a bus that leads here.
    pub fn bus(&self) -> String {
        format!("tcp = '{}'\ntimeout = '3s'\nretries = 0", self.address)
    }

    /// The requests since the last call.
    pub fn take_requests(&self) -> Vec<Vec<u8>> {
        std::mem::take(&mut self.state.lock().unwrap().requests)
    }
}

fn serve(mut socket: TcpStream, state: &Mutex<State>) {
    let mut frame = [0; 256];
    // A request is written whole, and the next only after its reply or its timeout.
    while let Ok(length @ 4..) = socket.read(&mut frame) {
        let (request, mut state) = (&frame[1..length - 2], state.lock().unwrap());
        state.requests.push(request.to_vec());
        if let Some(reply) = (state.script)(request) {
            let _ = socket.write_all(&Framing::Rtu.encode(0, 1, &reply));
        }
    }
}

/// The reply of a simulated VKT-9 with these options, whose clock stands at that time.
pub fn vkt9(options: &str, clock: &str, request: &[u8]) -> Option<Vec<u8>> {
    simulated::<meterd_vkt9::Vkt9>(options, clock, request)
}

/// Likewise, of an IVK-101.
pub fn ivk101(options: &str, clock: &str, request: &[u8]) -> Option<Vec<u8>> {
    simulated::<meterd_ivk101::Ivk101>(options, clock, request)
}

fn simulated<D: Driver>(options: &str, clock: &str, request: &[u8]) -> Option<Vec<u8>> {
    let options = Options::parse(&D::describe().options, options.split_whitespace()).unwrap();
    let frame = Framing::Rtu.encode(0, 1, request);
    match D::simulator(&options).unwrap().receive(clock.parse().unwrap(), &frame).pop()? {
        Effect::Send(reply) => Some(reply[1..reply.len() - 2].to_vec()),
        Effect::WriteFile { .. } => None,
    }
}

/// Alters each block of this length in a VKT-9's reply with archive pages, and mends its checksum.
pub fn alter_blocks(mut reply: Vec<u8>, length: usize, alter: impl Fn(&mut [u8])) -> Vec<u8> {
    if let [0x41, _, _, _, _, count, data @ ..] = &mut reply[..]
        && data.len() == usize::from(*count) * length
    {
        for block in data.chunks_mut(length) {
            let (content, checksum) = block.split_at_mut(length - 2);
            alter(content);
            let sum = Crc::<u16>::new(&CRC_16_IBM_3740).checksum(content);
            checksum.copy_from_slice(&sum.to_le_bytes());
        }
    }
    reply
}

/// A VKT-9's reply, as if its clock was moved by so many hours when it reached `from`.
pub fn vkt9_moved(reply: Vec<u8>, from: &str, hours: i64) -> Vec<u8> {
    let from: DateTime = from.parse().unwrap();
    alter_blocks(reply, 44, |block| {
        let [month, day, hour] = [block[1], block[2], block[3]].map(u8::cast_signed);
        let time = DateTime::new(2000 + i16::from(block[0]), month, day, hour, 0, 0, 0).unwrap();
        if time >= from {
            let time = time + SignedDuration::from_hours(hours);
            let stamp = [(time.year() - 2000) as i8, time.month(), time.day(), time.hour()];
            block[..4].copy_from_slice(&stamp.map(i8::cast_unsigned));
        }
    })
}

/// Alters each record of an IVK-101's `two_hourly_sum` whose stamp is in this range of times.
pub fn alter_sums(mut reply: Vec<u8>, times: [&str; 2], alter: impl Fn(&mut [u8])) -> Vec<u8> {
    let [from, until] = times.map(|time| seconds(time.parse().unwrap()));
    if let [65, _, data @ ..] = &mut reply[..] {
        for record in data.chunks_exact_mut(21) {
            if (from..until).contains(&u32::from_be_bytes(*record.first_chunk().unwrap()).into()) {
                alter(record);
            }
        }
    }
    reply
}
