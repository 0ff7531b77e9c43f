//! A meter made of literal bytes, which shares no table with the driver.

use std::collections::HashMap;

use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::modbus::{Framing, Server};
use meterd_sdk::simulator::Effect;
use meterd_sdk::testing::Seen;
use meterd_sdk::{Simulator, hex};

pub type Bench = meterd_sdk::testing::Bench<meterd_vkt9::Vkt9>;

pub fn simulator(options: &str) -> Box<dyn Simulator> {
    meterd_sdk::testing::simulator::<meterd_vkt9::Vkt9>(options)
}

/// Registers that are not set hold zero, and pages 0xFF.
#[derive(Default)]
pub struct Literal {
    registers: HashMap<u16, [u8; 2]>,
    /// By the block's flag and its page, for every archive alike.
    pub blocks: HashMap<(u8, u16), Vec<u8>>,
}

impl Literal {
    pub fn set(mut self, first: u16, bytes: &str) -> Self {
        let bytes = hex::decode(bytes).unwrap();
        self.registers.extend((first..).zip(bytes.as_chunks().0.iter().copied()));
        self
    }

    fn answer(&self, pdu: &[u8]) -> Result<Vec<u8>, u8> {
        match *pdu {
            [function @ (3 | 4), high, low, 0, count] => {
                let first = u16::from_be_bytes([high, low]) + [40001, 30001][function as usize - 3];
                let word = |number| self.registers.get(&number).copied().unwrap_or_default();
                let words = (first..first + u16::from(count)).flat_map(word);
                Ok([count * 2].into_iter().chain(words).collect())
            }
            [0x11] => Ok(b"\x08VKT9\x00\x02\x01\x0A".to_vec()),
            // One page at a time, however many are asked for.
            [0x41, kind, flag, low, high, _] => {
                let page = u16::from_le_bytes([low, high]);
                let unwritten = vec![0xFF; if flag == 8 { 44 } else { 106 }];
                let block = self.blocks.get(&(flag, page)).unwrap_or(&unwritten);
                let flag = if block.is_empty() { 0 } else { flag };
                Ok([&[kind, flag][..], &(page + 1).to_le_bytes(), &[1], block].concat())
            }
            _ => Err(1),
        }
    }
}

impl Simulator for Literal {
    fn receive(&mut self, _: DateTime, bytes: &[u8]) -> Vec<Effect> {
        let server = Server::new(1, Framing::Rtu);
        server
            .whole_when(|pdu| pdu[0] != 0x41 || pdu.len() == 6)
            .serve(bytes, |pdu| self.answer(pdu))
    }
}

/// A meter that is a function.
pub struct Answering<F>(pub F);

impl<F: FnMut(DateTime, &[u8]) -> Vec<Effect>> Simulator for Answering<F> {
    fn receive(&mut self, now: DateTime, bytes: &[u8]) -> Vec<Effect> {
        self.0(now, bytes)
    }
}

/// Counts the bytes in both directions.
pub fn metered<'a>(meter: &'a mut dyn Simulator, bytes: &'a mut usize) -> impl Simulator + 'a {
    Answering(move |now, request: &[u8]| {
        let replies = meter.receive(now, request);
        if let [Effect::Send(reply)] = &replies[..] {
            *bytes += request.len() + reply.len();
        }
        replies
    })
}

/// `expected` has `NAME VALUE UNIT [STATUS]` for each reading, with semicolons between.
#[track_caller]
pub fn assert_shows(record: &Seen, expected: &str) {
    for reading in expected.split(';') {
        let (name, shown) = reading.trim().split_once(' ').unwrap();
        assert!(record.readings.contains_key(name), "no `{name}`");
        assert_eq!(record.show(name), shown, "{name}");
    }
}
