//! The options. The simulator writes its files as they say.

use meterd_sdk::{OptionKind, OptionSpec, Options};

use crate::coding::{ByteOrder, Dates};

/// Each option's name, its words with the default first, and its help.
const CHOICES: [(&str, &[&str], &str); 5] = [
    ("byte_order", &["auto", "little", "big"], "of numbers; `auto` works it out from each file"),
    ("dates", &["auto", "binary", "bcd"], "their coding; `auto` works it out from each file"),
    ("integrators", &["total", "period"], "whether they are running totals or a period's amounts"),
    ("stamp_marks", &["start", "end"], "which end of its period a row's date is"),
    ("weighted", &["divided", "stored"], "divide weighted means by their weights, or leave them"),
];

pub struct Settings {
    /// None leaves it to each file. So with `dates`.
    pub byte_order: Option<ByteOrder>,
    pub dates: Option<Dates>,
    pub integrators_are_totals: bool,
    pub stamp_marks_end: bool,
    pub divides_weighted: bool,
}

impl Settings {
    pub fn specs() -> Vec<OptionSpec> {
        let choices = CHOICES.into_iter().map(|(name, words, help)| {
            OptionSpec::new(name, OptionKind::choice(words), help).or(words[0])
        });
        let help = "the most rows that each ring holds; default: as many as in the meter";
        let depth = OptionSpec::new("depth", OptionKind::Integer { min: 1, max: 10_240 }, help);
        choices.chain([depth.simulator_only()]).collect()
    }

    pub fn new(options: &Options) -> Self {
        Self {
            byte_order: match options.text("byte_order") {
                Some("little") => Some(ByteOrder::Little),
                Some("big") => Some(ByteOrder::Big),
                _ => None,
            },
            dates: match options.text("dates") {
                Some("binary") => Some(Dates::Binary),
                Some("bcd") => Some(Dates::Bcd),
                _ => None,
            },
            integrators_are_totals: options.text("integrators") != Some("period"),
            stamp_marks_end: options.text("stamp_marks") == Some("end"),
            divides_weighted: options.text("weighted") != Some("stored"),
        }
    }
}
