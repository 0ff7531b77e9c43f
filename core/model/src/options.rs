//! A family's options: what the plugin declares, and the checked values that a device has.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct OptionSpec {
    pub name: String,
    pub kind: OptionKind,
    /// Written as on the command line. Without one the option is absent unless it is given.
    pub default: Option<String>,
    pub required: bool,
    /// Only the simulator takes it.
    pub simulator_only: bool,
    pub help: String,
}

/// Each kind says how it is written on the command line.
#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum OptionKind {
    /// `true` or `false`.
    Flag,
    /// `17` or `0x11`.
    Integer {
        min: i64,
        max: i64,
    },
    /// `0.5`.
    Number {
        min: f64,
        max: f64,
    },
    Text,
    /// One of these words.
    Choice(Vec<String>),
    /// `1,2`.
    Integers {
        min: i64,
        max: i64,
    },
    /// `0:North,1:South`.
    Table,
    /// A name. Where a file has that name, the host hands over its content too.
    File,
}

#[derive(Clone, Debug, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub enum OptionValue {
    Flag(bool),
    Integer(i64),
    Number(f64),
    /// Also a choice, spelt as declared.
    Text(String),
    Integers(Vec<i64>),
    Table(Vec<(String, String)>),
    File {
        name: String,
        content: Option<Arc<[u8]>>,
    },
}

impl OptionSpec {
    pub fn new(name: &str, kind: OptionKind, help: &str) -> Self {
        Self {
            name: name.to_owned(),
            kind,
            default: None,
            required: false,
            simulator_only: false,
            help: help.to_owned(),
        }
    }

    #[must_use]
    pub fn or(mut self, default: &str) -> Self {
        self.default = Some(default.to_owned());
        self
    }

    #[must_use]
    pub fn required(mut self) -> Self {
        self.required = true;
        self
    }

    #[must_use]
    pub fn simulator_only(mut self) -> Self {
        self.simulator_only = true;
        self
    }
}

impl OptionKind {
    pub fn choice(words: &[&str]) -> Self {
        Self::Choice(words.iter().map(|word| (*word).to_owned()).collect())
    }

    /// Reads a value as written on the command line. A file comes without its content.
    pub fn parse(&self, text: &str) -> Result<OptionValue, String> {
        self.try_parse(text).ok_or_else(|| format!("`{text}` is not {self}"))
    }

    fn try_parse(&self, text: &str) -> Option<OptionValue> {
        let word = text.trim();
        let within = |text, min, max| parse_integer(text).filter(|n| (min..=max).contains(n));
        let items = || {
            let list = word.trim_start_matches('[').trim_end_matches(']');
            list.split(',').filter(|item| !item.trim().is_empty())
        };
        Some(match *self {
            Self::Flag => OptionValue::Flag(word.to_ascii_lowercase().parse().ok()?),
            Self::Integer { min, max } => OptionValue::Integer(within(word, min, max)?),
            Self::Number { min, max } => {
                OptionValue::Number(word.parse().ok().filter(|n| (min..=max).contains(n))?)
            }
            Self::Text => OptionValue::Text(text.to_owned()),
            Self::Choice(ref words) => {
                let known = words.iter().find(|known| known.eq_ignore_ascii_case(word))?;
                OptionValue::Text(known.clone())
            }
            Self::Integers { min, max } => {
                OptionValue::Integers(items().map(|n| within(n, min, max)).collect::<Option<_>>()?)
            }
            Self::Table => {
                let pair = |item: &str| {
                    let (key, value) = item.split_once(':')?;
                    Some((key.trim().to_owned(), value.trim().to_owned()))
                };
                OptionValue::Table(items().map(pair).collect::<Option<_>>()?)
            }
            Self::File => OptionValue::File { name: word.to_owned(), content: None },
        })
    }
}

/// Completes "the option is …".
impl fmt::Display for OptionKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Flag => write!(f, "true or false"),
            Self::Integer { min, max } => write!(f, "a whole number from {min} to {max}"),
            Self::Number { min, max } => write!(f, "a number from {min} to {max}"),
            Self::Text => write!(f, "a text"),
            Self::Choice(words) => write!(f, "one of {}", words.join(", ")),
            Self::Integers { min, max } => write!(f, "a list of whole numbers from {min} to {max}"),
            Self::Table => write!(f, "a table of texts"),
            Self::File => write!(f, "a name or a file"),
        }
    }
}

/// Reads `17`, `-3` or `0x11`.
pub fn parse_integer(text: &str) -> Option<i64> {
    let text = text.trim();
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(hex) if hex.bytes().all(|digit| digit.is_ascii_hexdigit()) => {
            i64::from_str_radix(hex, 16).ok()
        }
        Some(_) => None,
        None => text.parse().ok(),
    }
}

/// A device's options, checked against their declarations, with the defaults filled in.
///
/// A getter gives `None` for an option that is absent, or of another kind.
#[derive(Clone, Debug, Default, PartialEq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Options(pub BTreeMap<String, OptionValue>);

impl Options {
    /// Checks `KEY=VALUE` pairs, of which a later one wins, and fills in the defaults.
    pub fn parse<'a>(
        specs: &[OptionSpec],
        pairs: impl IntoIterator<Item = &'a str>,
    ) -> Result<Self, String> {
        let mut options = Self::default();
        for pair in pairs {
            let (name, text) = pair.split_once('=').ok_or(format!("`{pair}` is not KEY=VALUE"))?;
            let Some(spec) = specs.iter().find(|spec| spec.name == name) else {
                let known: Vec<_> = specs.iter().map(|spec| spec.name.as_str()).collect();
                return Err(format!("no option `{name}`; there are: {}", known.join(", ")));
            };
            options.set(spec, text)?;
        }
        options.complete(specs)?;
        Ok(options)
    }

    /// Fills in the defaults, and refuses a required option that is absent.
    pub fn complete(&mut self, specs: &[OptionSpec]) -> Result<(), String> {
        for spec in specs {
            match &spec.default {
                _ if self.0.contains_key(&spec.name) => {}
                Some(default) => self.set(spec, default)?,
                None if spec.required => {
                    return Err(format!("option `{}` is required: {}", spec.name, spec.help));
                }
                None => {}
            }
        }
        Ok(())
    }

    fn set(&mut self, spec: &OptionSpec, text: &str) -> Result<(), String> {
        let value =
            spec.kind.parse(text).map_err(|why| format!("option `{}`: {why}", spec.name))?;
        self.0.insert(spec.name.clone(), value);
        Ok(())
    }

    /// False where absent.
    pub fn flag(&self, name: &str) -> bool {
        self.0.get(name) == Some(&OptionValue::Flag(true))
    }

    pub fn integer<T: TryFrom<i64>>(&self, name: &str) -> Option<T> {
        match self.0.get(name)? {
            OptionValue::Integer(value) => T::try_from(*value).ok(),
            _ => None,
        }
    }

    pub fn number(&self, name: &str) -> Option<f64> {
        match self.0.get(name)? {
            OptionValue::Number(value) => Some(*value),
            _ => None,
        }
    }

    /// A text, a choice, or a file's name.
    pub fn text(&self, name: &str) -> Option<&str> {
        match self.0.get(name)? {
            OptionValue::Text(text) | OptionValue::File { name: text, .. } => Some(text),
            _ => None,
        }
    }

    /// Empty where absent.
    pub fn integers(&self, name: &str) -> &[i64] {
        match self.0.get(name) {
            Some(OptionValue::Integers(values)) => values,
            _ => &[],
        }
    }

    /// Empty where absent.
    pub fn table(&self, name: &str) -> &[(String, String)] {
        match self.0.get(name) {
            Some(OptionValue::Table(pairs)) => pairs,
            _ => &[],
        }
    }

    /// The content of the file that the option names, if there is such a file.
    pub fn file(&self, name: &str) -> Option<&[u8]> {
        match self.0.get(name)? {
            OptionValue::File { content, .. } => content.as_deref(),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn specs() -> Vec<OptionSpec> {
        vec![
            OptionSpec::new("address", OptionKind::Integer { min: 0, max: 247 }, "").or("1"),
            OptionSpec::new("systems", OptionKind::Integers { min: 1, max: 2 }, "").or("1,2"),
            OptionSpec::new("framing", OptionKind::choice(&["rtu", "tcp"]), "how").required(),
        ]
    }

    #[test]
    fn fills_defaults_and_reads_hex() {
        let options = Options::parse(&specs(), ["address=0x11", "framing=TCP"]).unwrap();
        assert_eq!(options.integer("address"), Some(17_u8));
        assert_eq!(options.integers("systems"), [1, 2]);
        assert_eq!(options.text("framing"), Some("tcp"));
    }

    #[test]
    fn rounds_and_guesses_nothing() {
        let error = |pair| Options::parse(&specs(), [pair]).unwrap_err();
        assert_eq!(
            error("address=1.7"),
            "option `address`: `1.7` is not a whole number from 0 to 247"
        );
        assert_eq!(error("address=2"), "option `framing` is required: how");
    }
}
