/// A 64-bit hash of content (FNV-1a, then mixed).
///
/// Digests are stored in journals and decide event times in InfluxDB, so the function must never
/// change. The standard library's hasher makes no such promise.
#[derive(Clone, Copy, Debug)]
pub struct Digest(u64);

impl Default for Digest {
    fn default() -> Self {
        Self(0xcbf2_9ce4_8422_2325)
    }
}

impl Digest {
    /// Adds a field. Its length counts too, so that `"ab", "c"` differs from `"a", "bc"`.
    #[must_use]
    pub fn field(self, bytes: impl AsRef<[u8]>) -> Self {
        let bytes = bytes.as_ref();
        self.number(bytes.len() as u64).absorb(bytes)
    }

    #[must_use]
    pub fn number(self, number: u64) -> Self {
        self.absorb(&number.to_le_bytes())
    }

    pub fn finish(self) -> u64 {
        let mixed = (self.0 ^ (self.0 >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93);
        mixed ^ (mixed >> 32)
    }

    fn absorb(self, bytes: &[u8]) -> Self {
        Self(
            bytes.iter().fold(self.0, |hash, byte| {
                (hash ^ u64::from(*byte)).wrapping_mul(0x0100_0000_01b3)
            }),
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absorbs_as_published_fnv1a_does() {
        assert_eq!(Digest::default().absorb(b"foobar").0, 0x8594_4171_f739_67e8);
    }

    #[test]
    fn field_borders_count() {
        let digest = |a, b| Digest::default().field(a).field(b).finish();
        assert_ne!(digest("ab", "c"), digest("a", "bc"));
    }
}
