//! The meter's side of the protocol, for `meterd simulate` and `meterd plugins test`.

use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::simulator::{Effect, Simulator};

use crate::{REPLY_START, REQUEST_START, frame};

pub struct Thermometer {
    address: u8,
    /// The last bytes heard: a request may come in pieces.
    heard: [u8; 3],
}

impl Thermometer {
    pub fn new(address: u8) -> Self {
        Self { address, heard: [0; 3] }
    }
}

impl Simulator for Thermometer {
    fn receive(&mut self, now: DateTime, bytes: &[u8]) -> Vec<Effect> {
        let mut replies = Vec::new();
        for &byte in bytes {
            self.heard = [self.heard[1], self.heard[2], byte];
            if frame(&[REQUEST_START, self.address]) == self.heard {
                // A value that follows from the clock moves, and is still the same in every test.
                let [high, low] = (200 + i16::from(now.minute())).to_be_bytes();
                replies.push(Effect::Send(frame(&[REPLY_START, self.address, high, low, 0])));
            }
        }
        replies
    }
}
