//! What a wire does to the frames that cross it.

use std::time::Duration;

/// The default is a perfect wire. A chance is from 0 to 1, and is drawn for each frame.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// The same seed gives the same harm to the same run of frames.
    pub seed: u64,
    /// The chance of stray bytes before a reply.
    pub noise: f64,
    /// The chance of one flipped bit in a reply.
    pub corruption: f64,
    /// The chance that a reply loses its end.
    pub truncation: f64,
    /// The chance that a request is lost, and again that a reply is.
    pub loss: f64,
    /// The collector hears its own requests, as through a two-wire adapter.
    pub echo: bool,
    /// Cuts replies and echoes into pieces of up to this many bytes, with this pause after each.
    pub pieces: Option<(usize, Duration)>,
    /// How long the meters take to reply.
    pub delay: Duration,
    /// Makes frames take the time that they would at this speed.
    pub baud: Option<u32>,
    /// Meters that are switched off, by the first byte of their requests: a Modbus RTU address.
    pub off: Vec<u8>,
}

impl Faults {
    pub(super) fn wire_time(&self, bytes: usize) -> Duration {
        self.baud.map_or(Duration::ZERO, |baud| Duration::from_secs(10) * bytes as u32 / baud)
    }

    /// What is left of a reply.
    pub(super) fn harm(&self, dice: &mut Dice, reply: &[u8]) -> Vec<u8> {
        let mut bytes = reply.to_vec();
        if bytes.is_empty() || dice.chance(self.loss) {
            return Vec::new();
        }
        if dice.chance(self.corruption) {
            bytes[dice.below(reply.len())] ^= 1 << dice.below(8);
        }
        if dice.chance(self.truncation) {
            bytes.truncate(dice.below(reply.len()));
        }
        if dice.chance(self.noise) {
            let noise: Vec<u8> = (0..=dice.below(12)).map(|_| dice.below(256) as u8).collect();
            bytes.splice(..0, noise);
        }
        bytes
    }

    /// The pieces that `bytes` arrive in, each with its time since the first byte set out.
    pub(super) fn cut(&self, dice: &mut Dice, mut bytes: &[u8]) -> Vec<(Duration, Vec<u8>)> {
        let (mut pieces, mut time) = (Vec::new(), Duration::ZERO);
        while !bytes.is_empty() {
            let (length, pause) = match self.pieces {
                Some((longest, pause)) => (1 + dice.below(longest), pause),
                None if self.baud.is_some() => (16, Duration::ZERO),
                None => (bytes.len(), Duration::ZERO),
            };
            let (piece, rest) = bytes.split_at(length.min(bytes.len()));
            time += self.wire_time(piece.len());
            pieces.push((time, piece.to_vec()));
            (time, bytes) = (time + pause, rest);
        }
        pieces
    }
}

/// Seeded random numbers (SplitMix64).
pub struct Dice(pub u64);

impl Dice {
    /// From 0 to `bound` − 1.
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        ((mixed ^ (mixed >> 31)) % bound as u64) as usize
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        (self.below(1_000_000) as f64) < chance * 1e6
    }
}
