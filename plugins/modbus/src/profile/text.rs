//! Text as editors and spreadsheets save it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251};

/// Gives lines that end in `\n` alone.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (unmarked(bytes), 0));
    let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]);
    let text = text.filter(|text| !text.contains('\0')).ok_or(
        "it is not text in UTF-8, UTF-16 or Windows-1251; save a workbook as CSV, and text as UTF-8",
    )?;
    if encoding == WINDOWS_1251 {
        check_code_page(bytes, &text)?;
    }
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

/// Keys are ASCII, so UTF-16 has a zero in every other byte of them.
fn unmarked(bytes: &[u8]) -> &'static Encoding {
    let zeros = |start| bytes.iter().skip(start).step_by(2).filter(|byte| **byte == 0).count();
    match (zeros(0), zeros(1)) {
        (even, _) if even > bytes.len() / 16 => UTF_16BE,
        (_, odd) if odd > bytes.len() / 16 => UTF_16LE,
        _ if str::from_utf8(bytes).is_ok() => UTF_8,
        _ => WINDOWS_1251,
    }
}

/// Any bytes are good Windows-1251, so only the look of the text tells that it was something else.
fn check_code_page(bytes: &[u8], text: &str) -> Result<(), String> {
    let refuse = |before: &str, what: &str| {
        let line = before.matches('\n').count() + 1;
        Err(format!("line {line}: {what}; save the file as UTF-8"))
    };
    let foreign = |text: &str| text.chars().filter(|c| !c.is_ascii()).count();
    let good: usize = bytes.utf8_chunks().map(|chunk| foreign(chunk.valid())).sum();
    if good >= bytes.utf8_chunks().map(|chunk| chunk.invalid().len()).sum() {
        let before = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        return refuse(before, "a byte is not UTF-8, as the other lines are");
    }
    let is_letter = |c: char| matches!(c, 'А'..='я') || "ЁёІіЇїЄєҐґЎў".contains(c);
    let is_odd = |(at, c): &(usize, char)| {
        let is_latin = |c: char| c.is_ascii_alphabetic();
        let (before, after) = (&text[..*at], &text[at + c.len_utf8()..]);
        match c {
            _ if is_letter(*c) => before.ends_with(is_latin) && after.starts_with(is_latin),
            _ => !c.is_ascii() && !"°№«»–—…·µ“”’\u{A0}".contains(*c),
        }
    };
    let mut odd = text.char_indices().filter(is_odd);
    match odd.next() {
        Some((at, _)) if (1 + odd.count()) * 10 > foreign(text) => {
            refuse(&text[..at], "the text is not Unicode, and does not look like Windows-1251")
        }
        _ => Ok(()),
    }
}

/// Less the spaces, and the unseen characters that come with pasted text.
pub fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| {
        c.is_whitespace() || matches!(c, '\u{200B}'..='\u{200F}' | '\u{FEFF}')
    })
}

/// Quotes a user's text for a message: short, and on one line.
pub fn quote(text: &str) -> String {
    let shown: String =
        text.chars().take(70).map(|c| if c.is_control() { '?' } else { c }).collect();
    format!("`{shown}{}`", if text.chars().nth(70).is_some() { "…" } else { "" })
}

/// The known word that `word` is a slip for.
pub fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(70).collect();
    let distances = known.map(|known| (strsim::osa_distance(&word, &known.to_lowercase()), known));
    let (distance, known) = distances.min_by_key(|(distance, _)| *distance)?;
    (distance <= known.len().div_ceil(4) && distance < known.len()).then_some(known)
}

/// What to write in place of an unknown word.
pub fn advice<'a>(word: &str, known: impl Iterator<Item = &'a str> + Clone) -> String {
    match nearest(word, known.clone()) {
        Some(near) => format!("did you mean `{near}`?"),
        None => format!("use one of {}", known.collect::<Vec<_>>().join(", ")),
    }
}
