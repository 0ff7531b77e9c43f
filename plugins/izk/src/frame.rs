//! Frames on the line: `:`, the packet and its checksum in hex, CR LF.

use meterd_sdk::hex;
use meterd_sdk::modbus::Framing;

/// The longest packet, less its checksum. The longest known has 78 bytes.
pub const MAX_PACKET_BYTES: usize = 255;
/// What stands between `:` and LF in the longest frame.
const MAX_TEXT_BYTES: usize = 2 * (MAX_PACKET_BYTES + 1) + 1;

/// The envelope is that of Modbus ASCII, in upper case.
pub fn encode(packet: &[u8]) -> Vec<u8> {
    packet
        .split_first()
        .map_or(Vec::new(), |(address, rest)| Framing::Ascii.encode(0, *address, rest))
}

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// The packet, less its checksum.
    Sound(Vec<u8>),
    /// It is cut short, too long, or fails its checksum. `head` is its address and command.
    Damaged { head: Vec<u8> },
}

/// Finds frames in bytes that come in any pieces. It holds one frame's text at most.
#[derive(Default)]
pub struct Splitter {
    /// What followed the last `:`. None between frames.
    text: Option<Vec<u8>>,
}

impl Splitter {
    pub fn feed(&mut self, bytes: &[u8]) -> Vec<Frame> {
        bytes.iter().filter_map(|byte| self.push(*byte)).collect()
    }

    fn push(&mut self, byte: u8) -> Option<Frame> {
        if byte == b':' {
            return damaged(&self.text.replace(Vec::new())?);
        }
        let text = self.text.as_mut()?;
        if byte != b'\n' && text.len() < MAX_TEXT_BYTES {
            text.push(byte);
            return None;
        }
        let text = self.text.take()?;
        if byte == b'\n' { sound(&text).or_else(|| damaged(&text)) } else { damaged(&text) }
    }
}

fn sound(text: &[u8]) -> Option<Frame> {
    let mut packet = hex::decode(text)?;
    let sum = packet.iter().fold(0_u8, |sum, byte| sum.wrapping_add(*byte));
    packet.pop()?;
    (sum == 0).then_some(Frame::Sound(packet))
}

/// None for noise, which does not even begin like a frame.
fn damaged(text: &[u8]) -> Option<Frame> {
    Some(Frame::Damaged { head: hex::decode(text.get(..4)?)? })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_is_sent_in_upper_case_and_taken_in_either() {
        assert_eq!(encode(&[0xAB, 0x34, 0x0C]), b":AB340C15\r\n");
        let frames = Splitter::default().feed(b":ab340c15\r\n");
        assert_eq!(frames, [Frame::Sound(vec![0xAB, 0x34, 0x0C])]);
    }

    #[test]
    fn the_longest_packet_passes_and_an_endless_one_is_let_go() {
        let mut splitter = Splitter::default();
        let longest = vec![7; MAX_PACKET_BYTES];
        assert_eq!(splitter.feed(&encode(&longest)), [Frame::Sound(longest)]);

        let endless = [&b":0134"[..], &[b'0'; 10_000]].concat();
        assert_eq!(splitter.feed(&endless), [Frame::Damaged { head: vec![1, 0x34] }]);
        assert_eq!(splitter.text, None);
    }
}
