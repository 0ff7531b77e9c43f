//! Files, and their text in the encodings that editors save.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251};

/// For a file that the config names: a profile, a certificate or a secret.
pub(super) const MAX_NAMED_FILE_MIB: usize = 1;

/// Reads a file, but no further than the limit.
pub(super) fn read_file(path: &Path, max_mib: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take((max_mib << 20) as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > max_mib << 20 {
        return Err(io::Error::other(format!("it is larger than {max_mib} MiB")));
    }
    Ok(bytes)
}

/// Reads UTF-8, UTF-16 or Windows-1251, drops a byte-order mark, and ends each line with `\n`.
///
/// Text that seems to be in another code page is refused, with its line.
pub fn decode_text(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let wrong_line = if is_damaged || text.contains('\0') {
        text.lines().position(|line| line.contains([char::REPLACEMENT_CHARACTER, '\0']))
    } else if encoding == WINDOWS_1251 {
        line_in_utf8(bytes).or_else(|| line_in_other_code_page(&text))
    } else {
        None
    };
    match wrong_line {
        Some(index) => Err(format!(
            "line {} is in an unknown encoding, or not in that of the rest; save the file as UTF-8",
            index + 1
        )),
        None => Ok(text),
    }
}

fn unmarked(bytes: &[u8]) -> &'static Encoding {
    match bytes {
        [1..=255, 0, ..] => UTF_16LE,
        [0, 1..=255, ..] => UTF_16BE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1251,
    }
}

/// Two editors have had a hand in such a file.
fn line_in_utf8(bytes: &[u8]) -> Option<usize> {
    let mut lines = bytes.split(|byte| *byte == b'\n');
    lines.position(|line| !line.is_ascii() && str::from_utf8(line).is_ok())
}

/// Any bytes decode as Windows-1251, so only the words can tell whether that was right.
fn line_in_other_code_page(text: &str) -> Option<usize> {
    let (mut sound, mut garbled, mut first_garbled) = (0_usize, 0_usize, None);
    for (index, line) in text.lines().enumerate() {
        // These signs are rare in text, and common in what other code pages turn into.
        let words = line.split(|sign: char| !sign.is_alphabetic() && !"§®©¤¦¬±¶".contains(sign));
        for word in words.filter(|word| !word.is_ascii() && word.contains(char::is_alphabetic)) {
            if is_garbled(word) {
                garbled += 1;
                first_garbled.get_or_insert(index);
            } else if word.chars().count() > 2 {
                sound += 1;
            }
        }
    }
    first_garbled.filter(|_| garbled * 2 >= sound)
}

/// Western text turns into `Mьller`, KOI8-R into `лПФЕМ`, and DOS text into `Љ®вҐ«`.
fn is_garbled(word: &str) -> bool {
    let is_cyrillic = |letter| matches!(letter, 'А'..='я') || "ЁёЄєІіЇїЎўґ".contains(letter);
    let mut letters = word.chars();
    let has_swapped_case = word.chars().count() > 3
        && letters.next().is_some_and(char::is_lowercase)
        && letters.all(char::is_uppercase);
    // The micro sign counts as a letter.
    !word.starts_with('µ') && (has_swapped_case || !word.chars().all(is_cyrillic))
}
