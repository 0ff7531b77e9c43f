//! A profile's point, and how its registers become a reading.

use meterd_sdk::{Kind, Measure, Status, Value, tidy};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Unsigned,
    Signed,
    Float,
    Bcd,
    /// One bit of a register, counted from the lowest. A coil is its own bit 0.
    Bit(u8),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Type {
    pub encoding: Encoding,
    pub registers: u16,
}

pub const TYPES: &[(&str, Type)] = &[
    ("u16", Type { encoding: Encoding::Unsigned, registers: 1 }),
    ("i16", Type { encoding: Encoding::Signed, registers: 1 }),
    ("u32", Type { encoding: Encoding::Unsigned, registers: 2 }),
    ("i32", Type { encoding: Encoding::Signed, registers: 2 }),
    ("u64", Type { encoding: Encoding::Unsigned, registers: 4 }),
    ("i64", Type { encoding: Encoding::Signed, registers: 4 }),
    ("f32", Type { encoding: Encoding::Float, registers: 2 }),
    ("f64", Type { encoding: Encoding::Float, registers: 4 }),
    ("bcd16", Type { encoding: Encoding::Bcd, registers: 1 }),
    ("bcd32", Type { encoding: Encoding::Bcd, registers: 2 }),
    ("bit", Type { encoding: Encoding::Bit(0), registers: 1 }),
];

impl Type {
    pub fn width(self) -> u32 {
        u32::from(self.registers) * 16
    }

    /// The least and the greatest whole number of this type.
    pub fn limits(self) -> (i128, i128) {
        let half = 1 << (self.width() - 1);
        match self.encoding {
            Encoding::Unsigned => (0, 2 * half - 1),
            Encoding::Signed | Encoding::Float => (-half, half - 1),
            Encoding::Bcd => (0, 10_i128.pow(self.width() / 4) - 1),
            Encoding::Bit(_) => (0, 1),
        }
    }

    /// The bits that stand for a whole number.
    pub fn bits_of_whole(self, number: i128) -> u64 {
        let bits = number as u64 & (u64::MAX >> (64 - self.width()));
        match self.encoding {
            Encoding::Unsigned | Encoding::Signed => bits,
            Encoding::Float => self.bits_of_float(number as f64),
            Encoding::Bcd => (0..8).map(|at| (bits / 10_u64.pow(at) % 10) << (4 * at)).sum(),
            Encoding::Bit(bit) => (bits & 1) << bit,
        }
    }

    pub fn bits_of_float(self, number: f64) -> u64 {
        if self.registers == 2 { (number as f32).to_bits().into() } else { number.to_bits() }
    }
}

/// How the bytes on the wire differ from "most significant first".
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Order {
    low_word_first: bool,
    low_byte_first: bool,
}

pub const ORDERS: &[(&str, Order)] = &[
    ("ABCD", Order { low_word_first: false, low_byte_first: false }),
    ("CDAB", Order { low_word_first: true, low_byte_first: false }),
    ("BADC", Order { low_word_first: false, low_byte_first: true }),
    ("DCBA", Order { low_word_first: true, low_byte_first: true }),
];

impl Order {
    /// From the wire's order to the number's, or back.
    pub fn apply(self, mut bits: u64, width: u32) -> u64 {
        const LOW_BYTES: u64 = 0x00FF_00FF_00FF_00FF;
        if self.low_word_first {
            bits = bits.swap_bytes() >> (64 - width);
        }
        if self.low_word_first != self.low_byte_first {
            bits = (bits & LOW_BYTES) << 8 | (bits >> 8) & LOW_BYTES;
        }
        bits
    }
}

/// Puts a flag on a point while a bit is set, or while it is clear.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rule {
    /// Its place among the profile's spans.
    pub span: usize,
    pub bit: u8,
    pub when_set: bool,
    pub flag: Status,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    pub name: String,
    pub quantity: String,
    pub unit: String,
    pub kind: Kind,
    /// Its place among the profile's spans.
    pub span: usize,
    pub format: Type,
    pub order: Order,
    pub scale: f64,
    pub offset: f64,
    /// The bit patterns that mean "no value".
    pub invalid: Vec<u64>,
    pub rules: Vec<Rule>,
}

const NO_VALUE: (Value, Status) = (Value::Null, Status::INVALID);

impl Point {
    pub fn measure(&self) -> Measure<'_> {
        Measure::new(&self.quantity, &self.unit, self.kind)
    }

    /// `contents` holds each span's bytes in the wire's order, or None where it was refused.
    #[inline]
    pub fn reading(&self, contents: &[Option<u64>]) -> (Value, Status) {
        let content = |span: usize| contents.get(span).copied().flatten();
        let (value, mut status) = content(self.span).map_or(NO_VALUE, |wire| self.decode(wire));
        if self.rules.is_empty() {
            return (value, status);
        }
        for rule in &self.rules {
            status |= match content(rule.span) {
                Some(word) => rule.flag.when((word >> rule.bit & 1 == 1) == rule.when_set),
                // With its status unknown, a value must not look good.
                None => Status::SUSPECT.when(value != Value::Null),
            };
        }
        (if status.contains(Status::INVALID) { Value::Null } else { value }, status)
    }

    #[inline]
    fn decode(&self, wire: u64) -> (Value, Status) {
        let width = self.format.width();
        let bits = self.order.apply(wire, width);
        if self.invalid.contains(&bits) {
            return NO_VALUE;
        }
        let is_scaled = self.scale != 1.0 || self.offset != 0.0;
        // An f64 holds whole numbers up to 2^53, and scaling keeps 15 digits.
        let exact_up_to = if is_scaled { 10_u64.pow(15) } else { 1 << 53 };
        let (raw, is_exact) = match self.format.encoding {
            Encoding::Unsigned => (Value::F64(bits as f64), bits <= exact_up_to),
            Encoding::Signed => {
                let number = (bits << (64 - width)).cast_signed() >> (64 - width);
                (Value::F64(number as f64), number.unsigned_abs() <= exact_up_to)
            }
            Encoding::Float if width == 32 => (Value::F32(f32::from_bits(bits as u32)), true),
            Encoding::Float => (Value::F64(f64::from_bits(bits)), true),
            Encoding::Bcd => (from_bcd(bits).into(), true),
            Encoding::Bit(bit) => (Value::F64((bits >> bit & 1) as f64), true),
        };
        let value = if is_scaled { raw.number().map(|raw| self.scaled(raw)).into() } else { raw };
        if value.is_finite() { (value, Status::SUSPECT.when(!is_exact)) } else { NO_VALUE }
    }

    fn scaled(&self, raw: f64) -> f64 {
        let product = tidy(raw * self.scale);
        let sum = product + self.offset;
        if self.offset == 0.0 || sum.fract() == 0.0 {
            return sum;
        }
        // The noise of a sum stands past the 15th digit of its larger term, however small the sum.
        let larger = product.abs().max(self.offset.abs());
        match 14.0 - larger.log10().floor() {
            decimals @ 0.0..=22.0 => {
                let shift = 10_u128.pow(decimals as u32) as f64;
                (sum * shift).round() / shift
            }
            _ => tidy(sum),
        }
    }
}

fn from_bcd(bits: u64) -> Option<u32> {
    (0..8).rev().try_fold(0, |number, at| {
        let digit = (bits >> (4 * at) & 0xF) as u32;
        (digit <= 9).then_some(number * 10 + digit)
    })
}
