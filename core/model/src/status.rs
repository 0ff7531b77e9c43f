use std::fmt;
use std::ops::{BitOr, BitOrAssign};

/// What is wrong with a reading, as a bit mask. No bit set means good.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Status(pub u32);

const NAMES: [&str; 12] = [
    "sensor_fault",
    "not_connected",
    "over_range",
    "under_range",
    "alarm",
    "not_ready",
    "meter_fault",
    "comm_fault",
    "partial",
    "clock_suspect",
    "invalid",
    "suspect",
];

impl Status {
    pub const GOOD: Self = Self(0);
    pub const SENSOR_FAULT: Self = Self(1 << 0);
    pub const NOT_CONNECTED: Self = Self(1 << 1);
    pub const OVER_RANGE: Self = Self(1 << 2);
    pub const UNDER_RANGE: Self = Self(1 << 3);
    pub const ALARM: Self = Self(1 << 4);
    pub const NOT_READY: Self = Self(1 << 5);
    pub const METER_FAULT: Self = Self(1 << 6);
    /// Between the meter and its sensor.
    pub const COMM_FAULT: Self = Self(1 << 7);
    /// The period is incomplete.
    pub const PARTIAL: Self = Self(1 << 8);
    pub const CLOCK_SUSPECT: Self = Self(1 << 9);
    /// Not a number.
    pub const INVALID: Self = Self(1 << 10);
    pub const SUSPECT: Self = Self(1 << 11);

    /// Every flag's name, by bit.
    pub const NAMES: [&str; 12] = NAMES;

    /// Bits that this version has no name for become `suspect`, so that they never look good.
    pub fn from_bits(bits: u32) -> Self {
        let known = bits & ((1 << NAMES.len()) - 1);
        Self(known) | Self::SUSPECT.when(known != bits)
    }

    pub fn from_name(name: &str) -> Option<Self> {
        let bit = NAMES.iter().position(|known| *known == name)?;
        Some(Self(1 << bit))
    }

    pub fn is_good(self) -> bool {
        self.0 == 0
    }

    pub fn contains(self, flags: Self) -> bool {
        self.0 & flags.0 == flags.0
    }

    /// These flags if `condition` holds, else none.
    #[must_use]
    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::GOOD }
    }

    #[must_use]
    pub fn without(self, flags: Self) -> Self {
        Self(self.0 & !flags.0)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        let set = move |(bit, name)| (self.0 >> bit & 1 == 1).then_some(name);
        (0_u32..).zip(NAMES).filter_map(set)
    }
}

impl BitOr for Status {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Status {
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

/// The names, with spaces between; nothing when good.
impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.names().collect::<Vec<_>>().join(" "))
    }
}

impl fmt::Debug for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_follow_bits() {
        assert_eq!(Status(0b101).to_string(), "sensor_fault over_range");
        assert_eq!(Status::from_name("clock_suspect"), Some(Status(512)));
        assert_eq!(Status::SUSPECT.to_string(), "suspect");
    }

    #[test]
    fn an_unknown_bit_never_looks_good() {
        assert_eq!(Status::from_bits(1 << 20), Status::SUSPECT);
    }
}
