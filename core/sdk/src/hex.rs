//! Bytes as hex digits.

/// Upper case, with nothing between the bytes.
pub fn encode(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02X}")).collect()
}

/// Takes either case, and skips white space. None unless the digits make whole bytes.
pub fn decode(text: impl AsRef<[u8]>) -> Option<Vec<u8>> {
    let digits = text.as_ref().iter().filter(|byte| !byte.is_ascii_whitespace());
    let mut nibbles = digits.map(|digit| char::from(*digit).to_digit(16));
    let mut bytes = Vec::new();
    while let Some(high) = nibbles.next() {
        bytes.push((high? << 4 | nibbles.next()??) as u8);
    }
    Some(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_only_whole_bytes() {
        assert_eq!(decode("0a FF"), Some(vec![10, 255]));
        assert_eq!(decode("0aF"), None);
        assert_eq!(decode("0x"), None);
        assert_eq!(encode(&[10, 255]), "0AFF");
    }
}
