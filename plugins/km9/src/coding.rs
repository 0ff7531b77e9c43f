//! How a file spells numbers, dates and text, and working that out from its content.

use meterd_sdk::Stamp;
use meterd_sdk::jiff::civil::DateTime;
use meterd_sdk::jiff::{Span, ToSpan};

/// Day, month, year from 2000, hour, minute, second.
pub type RawDate = [u8; 6];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ByteOrder {
    Little,
    Big,
}

impl ByteOrder {
    /// From the file's order to little-endian, or back.
    pub fn arrange<const N: usize>(self, mut bytes: [u8; N]) -> [u8; N] {
        if self == Self::Big {
            bytes.reverse();
        }
        bytes
    }

    pub fn float(self, bytes: [u8; 4]) -> f32 {
        f32::from_le_bytes(self.arrange(bytes))
    }

    /// Read backwards, a float gets a random exponent, which is seldom one that a heat meter has.
    /// None if the order matters and the floats do not tell it.
    pub fn of_floats(floats: impl Iterator<Item = [u8; 4]>) -> Option<Self> {
        let (mut little, mut big, mut matters) = (0_u32, 0_u32, false);
        for bytes in floats.filter(|bytes| *bytes != Self::Big.arrange(*bytes)) {
            let is_likely = |order: Self| (1e-6..1e10).contains(&order.float(bytes).abs());
            little += u32::from(is_likely(Self::Little) && !is_likely(Self::Big));
            big += u32::from(is_likely(Self::Big) && !is_likely(Self::Little));
            matters = true;
        }
        if little > 2 * big || !matters {
            Some(Self::Little)
        } else {
            (big > 2 * little).then_some(Self::Big)
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dates {
    Binary,
    Bcd,
}

impl Dates {
    /// None for an impossible date.
    pub fn decode(self, raw: RawDate) -> Option<DateTime> {
        let [day, month, year, hour, minute, second] = raw.map(|byte| match self {
            Self::Binary => byte,
            Self::Bcd if byte & 15 < 10 => (byte >> 4) * 10 + (byte & 15),
            Self::Bcd => u8::MAX,
        });
        let year = 2000 + u16::from(Some(year).filter(|year| *year < 100)?);
        Stamp { year, month, day, hour, minute, second }.to_datetime()
    }

    pub fn encode(self, time: DateTime) -> RawDate {
        let year = time.year().rem_euclid(100) as i8;
        let fields = [time.day(), time.month(), year, time.hour(), time.minute(), time.second()];
        fields.map(i8::cast_unsigned).map(|field| match self {
            Self::Binary => field,
            Self::Bcd => field / 10 * 16 + field % 10,
        })
    }

    /// The coding that gives the most possible dates; then the fewest in the far future; then the
    /// most rows one period apart. A tie that matters gives a row's date in both readings.
    pub fn of_file(
        created: RawDate,
        rows: &[RawDate],
        period: Span,
        now: DateTime,
    ) -> Result<Self, [DateTime; 2]> {
        let far_future = now.saturating_add(1.year());
        let merit = |dates: Self| {
            let mut times: Vec<_> = rows.iter().filter_map(|raw| dates.decode(*raw)).collect();
            times.sort_unstable();
            let steps = times.windows(2).filter(|pair| pair[0].saturating_add(period) == pair[1]);
            let steps = steps.count();
            times.extend(dates.decode(created));
            (times.len(), times.iter().filter(|time| **time < far_future).count(), steps)
        };
        let (binary, bcd) = (merit(Self::Binary), merit(Self::Bcd));
        if binary != bcd {
            return Ok(if binary > bcd { Self::Binary } else { Self::Bcd });
        }
        let mut readings = rows
            .iter()
            .filter_map(|raw| Some([Self::Binary.decode(*raw)?, Self::Bcd.decode(*raw)?]));
        readings.find(|[binary, bcd]| binary != bcd).map_or(Ok(Self::Binary), Err)
    }
}

/// Never written: all 00 or all FF.
pub fn is_blank(bytes: &[u8]) -> bool {
    [0, 0xFF].iter().any(|filler| bytes.iter().all(|byte| byte == filler))
}

/// Windows-1251, less its padding.
pub fn text(bytes: &[u8]) -> String {
    let unpadded = bytes.split(|byte| *byte == 0).next().unwrap_or_default();
    encoding_rs::WINDOWS_1251.decode_without_bom_handling(unpadded).0.trim().to_owned()
}
