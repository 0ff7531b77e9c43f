//! A user's words: trimmed, quoted in messages, and matched with the known ones.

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
