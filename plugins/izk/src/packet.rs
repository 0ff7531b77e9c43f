//! A measurement packet: its head, and the time and the name that may follow its values.

use encoding_rs::WINDOWS_1251;
use meterd_sdk::Stamp;

pub const COMMAND: u8 = 52;
pub const FEED_ADDRESS: u8 = 255;
pub const LAST_CHANNEL: u8 = 29;

pub const STATE_DATA: u8 = 0;
pub const STATE_MEASURING: u8 = 1;
pub const STATE_SENSOR_SILENT: u8 = 2;
pub const STATE_NO_TABLE: u8 = 3;
pub const STATE_NOT_POLLED: u8 = 4;

const HEAD_BYTES: usize = 5;
const VALUE_BYTES: usize = 57;
const TIME_BYTES: usize = 6;
const NAME_BYTES: usize = 10;

/// Bytes 6 to 62 of a packet. They go by the vendor's numbers, which count from 1.
#[derive(Clone, Copy)]
pub struct Values([u8; VALUE_BYTES]);

impl Values {
    pub const ZERO: Self = Self([0; VALUE_BYTES]);

    /// The big-endian number in bytes `first` to `last`, which are the plugin's own constants.
    pub fn get(&self, first: usize, last: usize) -> u32 {
        self.0[Self::place(first, last)].iter().fold(0, |sum, byte| sum << 8 | u32::from(*byte))
    }

    pub fn set(&mut self, first: usize, last: usize, number: u32) {
        let bytes = self.0[Self::place(first, last)].iter_mut().rev();
        bytes.zip(number.to_le_bytes()).for_each(|(slot, byte)| *slot = byte);
    }

    fn place(first: usize, last: usize) -> std::ops::Range<usize> {
        first - 1 - HEAD_BYTES..last - HEAD_BYTES
    }
}

#[derive(Clone)]
pub struct Packet {
    pub address: u8,
    pub sensor: u8,
    pub state: u8,
    pub channel: u8,
    /// Only in the states that have any.
    pub values: Option<Values>,
    pub time: Option<Stamp>,
    pub name: Option<String>,
}

impl Packet {
    /// Takes a packet of [`COMMAND`], less its checksum.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let wrong_length = || format!("it has {} bytes, not 63, 69 or 79", bytes.len() + 1);
        let (&[address, _, sensor, state, channel], rest) =
            bytes.split_first_chunk().ok_or_else(wrong_length)?;
        if channel > LAST_CHANNEL {
            return Err(format!("its channel is {channel}, and the last is {LAST_CHANNEL}"));
        }
        let has_values = matches!(state, STATE_DATA | STATE_NO_TABLE);
        let is_tail = |tail: &[u8]| [0, TIME_BYTES, TIME_BYTES + NAME_BYTES].contains(&tail.len());
        let (values, tail) = match rest.split_first_chunk() {
            Some((values, tail)) if is_tail(tail) => (has_values.then_some(Values(*values)), tail),
            _ if has_values => return Err(wrong_length()),
            _ if address == FEED_ADDRESS && is_tail(rest) => (None, rest),
            // What a block sends after the head in the other states is not published.
            _ => (None, &[][..]),
        };
        let time = tail.first_chunk().map(decode_time);
        let name = tail.get(TIME_BYTES..).and_then(decode_name);
        Ok(Self { address, sensor, state, channel, values, time, name })
    }

    /// As a block sends it: with the time if there is one, and never with a name.
    pub fn block_form(&self) -> Vec<u8> {
        let mut bytes = vec![self.address, COMMAND, self.sensor, self.state, self.channel];
        bytes.extend(self.values.iter().flat_map(|values| values.0));
        bytes.extend(self.time.into_iter().flat_map(encode_time));
        bytes
    }

    /// As the vendor's program repeats it. A packet with no time of its own gets `now`.
    pub fn feed_form(&self, channel: u8, now: Stamp) -> Vec<u8> {
        let time = Some(self.time.unwrap_or(now));
        let mut bytes =
            Self { address: FEED_ADDRESS, channel, time, name: None, ..*self }.block_form();
        bytes.extend(encode_name(self.name.as_deref().unwrap_or("")));
        bytes
    }
}

fn decode_time(&[second, minute, hour, day, month, year]: &[u8; TIME_BYTES]) -> Stamp {
    Stamp { year: 2000 + u16::from(year), month, day, hour, minute, second }
}

fn encode_time(time: Stamp) -> [u8; TIME_BYTES] {
    let year = u8::try_from(time.year.saturating_sub(2000)).unwrap_or(u8::MAX);
    [time.second, time.minute, time.hour, time.day, time.month, year]
}

fn decode_name(bytes: &[u8]) -> Option<String> {
    let (text, _) = WINDOWS_1251.decode_without_bom_handling(bytes);
    let name = text.trim_matches([' ', '\0']);
    (!name.is_empty()).then(|| name.to_owned())
}

/// Cut or padded to size, with `?` for a letter that Windows-1251 lacks.
fn encode_name(name: &str) -> [u8; NAME_BYTES] {
    let mut bytes = [b' '; NAME_BYTES];
    for (slot, letter) in bytes.iter_mut().zip(name.chars()) {
        *slot = match *WINDOWS_1251.encode(letter.encode_utf8(&mut [0; 4])).0 {
            [byte] => byte,
            _ => b'?',
        };
    }
    bytes
}
