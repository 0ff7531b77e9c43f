//! Fuzzes a driver through its own simulator.
//!
//! Random bytes never pass a checksum, so they would reach no decoder. Here the input instead says
//! how to damage each of the simulator's replies and files, and whether to seal it again after that.
//! A finding is a panic, or a job that never ends.

use meterd_sdk::jiff::SignedDuration;
use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::simulator::Effect;
use meterd_sdk::testing::{Bench, simulator};
use meterd_sdk::{Driver, Position, Simulator};

/// Makes a damaged frame's checksum right again.
pub type Seal = fn(&mut Vec<u8>);

/// The fuzzer's bytes. Past their end come zeros, which damage nothing.
struct Dice<'a>(&'a [u8]);

impl<'a> Dice<'a> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, limit: usize) -> usize {
        let width = if limit > 256 { 2 } else { 1 };
        let number = (0..width).fold(0, |number, _| number << 8 | usize::from(self.byte()));
        number % limit.max(1)
    }

    fn bytes(&mut self) -> &'a [u8] {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap_or_default()
    }

    fn damage(&mut self, bytes: &mut Vec<u8>, seal: Seal) {
        let how = self.byte() % 8;
        match how {
            0 => {}
            1 => *bytes = self.bytes().to_vec(),
            2 | 3 => bytes.truncate(self.below(bytes.len())),
            _ => {
                for _ in 0..=self.byte() % 4 {
                    let (start, patch) = (self.below(bytes.len()), self.bytes());
                    bytes.iter_mut().skip(start).zip(patch).for_each(|(old, new)| *old = *new);
                }
            }
        }
        if matches!(how, 3..=6) {
            seal(bytes);
        }
    }
}

struct DamagedMeter<'a> {
    meter: Box<dyn Simulator>,
    dice: Dice<'a>,
    seal: Seal,
}

impl DamagedMeter<'_> {
    fn damaged(&mut self, mut effects: Vec<Effect>) -> Vec<Effect> {
        for Effect::Send(bytes) | Effect::WriteFile { data: bytes, .. } in &mut effects {
            self.dice.damage(bytes, self.seal);
        }
        effects
    }
}

impl Simulator for DamagedMeter<'_> {
    fn receive(&mut self, now: DateTime, bytes: &[u8]) -> Vec<Effect> {
        let effects = self.meter.receive(now, bytes);
        self.damaged(effects)
    }

    fn tick(&mut self, now: DateTime) -> Vec<Effect> {
        let effects = self.meter.tick(now);
        self.damaged(effects)
    }
}

/// Identifies the meter, and reads one stream twice, the second time from the first one's cursor.
/// Each setup is the options, and the seal that goes with them.
pub fn fuzz_driver<D: Driver>(data: &[u8], setups: &[(&str, Seal)]) {
    let mut dice = Dice(data);
    let (options, seal) = setups[dice.below(setups.len())];
    let streams = D::describe().streams;
    let stream = &streams[dice.below(streams.len())].name;
    let mut bench = Bench::<D>::open(options);
    let mut meter = DamagedMeter { meter: simulator::<D>(options), dice, seal };

    bench.identify(&mut meter);
    let hours =
        |dice: &mut Dice| SignedDuration::from_hours(i64::from(dice.byte().cast_signed()).pow(3));
    let since =
        Some(bench.now.local - hours(&mut meter.dice)).filter(|since| *since != bench.now.local);
    let mut cursor =
        bench.read_from(&mut meter, stream, Position { cursor: Vec::new(), since }).cursor;

    meter.dice.damage(&mut cursor, unsealed);
    bench.now.local += SignedDuration::from_hours(meter.dice.byte().cast_signed().into());
    // The simulator reads requests with parsers of ours too.
    let noise = meter.dice.bytes();
    meter.meter.receive(bench.now.local, noise);
    bench.read_from(&mut meter, stream, Position { cursor, since: None });
}

/// For bytes that have no checksum.
pub fn unsealed(_: &mut Vec<u8>) {}

pub fn seal_rtu(frame: &mut Vec<u8>) {
    frame.truncate(frame.len().saturating_sub(2));
    frame.extend(meterd_sdk::modbus::crc16(frame).to_le_bytes());
}

/// For `:`, hex digits whose bytes sum to zero, and CR LF. A byte that is no digit becomes one.
pub fn seal_ascii(frame: &mut Vec<u8>) {
    let digit = |byte: u8| char::from(byte).to_digit(16).map_or(byte % 16, |digit| digit as u8);
    let digits = frame.get(1..frame.len().saturating_sub(4)).unwrap_or_default();
    let mut bytes: Vec<_> =
        digits.as_chunks().0.iter().map(|&[high, low]| digit(high) << 4 | digit(low)).collect();
    bytes.push(bytes.iter().fold(0_u8, |sum, byte| sum.wrapping_sub(*byte)));
    *frame = format!(":{}\r\n", meterd_sdk::hex::encode(&bytes)).into_bytes();
}
