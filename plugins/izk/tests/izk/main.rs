//! The driver, on packets written out by hand and against the simulator.

mod decoding;
mod line;
mod relay;
mod simulated;

use meterd_izk::Izk;
use meterd_sdk::hex;
use meterd_sdk::testing::{Bench, Outcome, Script};

/// Block 7, sensor 9, channel 2.
const CLASSIC: &str = "07 34 09 00 02  00 A3 00  3039 3034 0000 0203 0111F0 009C41 01F4 1518 0070 \
    06A4 03F0  00FA 003C 0032 0028 001E 0000 FF83  1388 0000 0000 3045 04D4 002A 17 05 0262";
/// The same channel, with bytes 13 and 14 in use.
const PRESSURE: &str = "07 34 09 00 02  00 A3 00  3039 0280 0285 0203 0111F0 009C41 01F4 1518 0070 \
    06A4 03F0  00FA 003C 0032 0028 001E 0000 FF83  1388 0000 0000 3045 04D4 002A 17 05 0262";
/// 2026-03-04 05:06:07.
const TIME: &str = "07 06 05 04 03 1A";
/// `Бак №3`.
const NAME: &str = "C1 E0 EA 20 B9 33 20 20 20 20";

/// The packet in `text` with some bytes changed, which count from 1.
fn packet(text: &str, changes: &[(usize, u8)]) -> Vec<u8> {
    let mut bytes = hex::decode(text).unwrap();
    for (number, byte) in changes {
        bytes[number - 1] = *byte;
    }
    bytes
}

fn wrap(packet: &[u8]) -> Vec<u8> {
    let sum: u32 = packet.iter().copied().map(u32::from).sum();
    format!(":{}{:02X}\r\n", hex::encode(packet), (256 - sum % 256) % 256).into()
}

fn frame(text: &str, changes: &[(usize, u8)]) -> Vec<u8> {
    wrap(&packet(text, changes))
}

fn hear(options: &str, pieces: &[Vec<u8>]) -> Outcome {
    let mut line = pieces.iter().cloned().fold(Script::default(), Script::sends);
    let outcome = Bench::<Izk>::open(options).read(&mut line, "live");
    assert_eq!(outcome.failure, None);
    outcome
}
