use std::fmt;
use std::io::Write;

/// A reading's number, in the width that the meter gave it.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum Value {
    Null,
    /// Stands for its shortest decimal: 0.1, not 0.10000000149.
    F32(f32),
    F64(f64),
}

impl Value {
    /// The number that the value prints as.
    pub fn number(self) -> Option<f64> {
        match self {
            Self::Null => None,
            Self::F32(value) => Some(widen(value)),
            Self::F64(value) => Some(value),
        }
    }

    /// False for null, NaN and infinity.
    pub fn is_finite(self) -> bool {
        match self {
            Self::Null => false,
            Self::F32(value) => value.is_finite(),
            Self::F64(value) => value.is_finite(),
        }
    }
}

/// The f64 with the same shortest decimal as `value`.
fn widen(value: f32) -> f64 {
    let mut text = [0; 24];
    let mut rest = &mut text[..];
    let unused = write!(rest, "{value:e}").map(|()| rest.len());
    let parsed = unused.ok().and_then(|unused| {
        let digits = std::str::from_utf8(&text[..text.len() - unused]).ok()?;
        digits.parse().ok()
    });
    parsed.unwrap_or(f64::from(value))
}

/// Rounds to 15 significant digits, which removes the noise of a multiplication or a sum:
/// `0.1 * 3.0` becomes 0.3. Whole numbers keep every digit.
pub fn tidy(value: f64) -> f64 {
    if !value.is_finite() || value.fract() == 0.0 {
        return value;
    }
    let decimals = 14 - value.abs().log10().floor() as i32;
    // Powers of ten up to 1e22 are exact, so that the division rounds correctly.
    if (0..=22).contains(&decimals) {
        let scale = 10_u128.pow(decimals.unsigned_abs()) as f64;
        (value * scale).round() / scale
    } else {
        format!("{value:.14e}").parse().unwrap_or(value)
    }
}

impl From<f32> for Value {
    fn from(value: f32) -> Self {
        Self::F32(value)
    }
}

macro_rules! exactly_f64 {
    ($($number:ty),*) => {$(
        impl From<$number> for Value {
            fn from(value: $number) -> Self {
                Self::F64(value.into())
            }
        }
    )*};
}
exactly_f64!(f64, u8, i8, u16, i16, u32, i32);

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// Plain decimals; nothing for null.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.pad(""),
            Self::F32(value) => value.fmt(f),
            Self::F64(value) => value.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_f32_stands_for_its_shortest_decimal() {
        assert_eq!(Value::F32(0.1).number(), Some(0.1));
        assert_eq!(Value::F32(-1.2e-7).number(), Some(-1.2e-7));
        assert_eq!(Value::F32(f32::MIN).number(), Some(-3.4028235e38));
    }

    #[test]
    fn tidy_removes_noise_and_keeps_digits() {
        assert_eq!(tidy(0.1 * 3.0), 0.3);
        assert_eq!(tidy(1.1e-12 * 3.0), 3.3e-12);
        assert_eq!(tidy(4_294_967_295.123_45), 4_294_967_295.123_45);
        assert_eq!(tidy(9_007_199_254_740_991.0), 9_007_199_254_740_991.0);
    }
}
