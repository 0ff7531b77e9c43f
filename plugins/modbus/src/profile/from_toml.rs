//! Reads a profile in TOML.

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::draft::{Draft, Entry, Field, POINT_KEYS, PROFILE_KEYS, Place, RULE_KEYS, known_key};
use super::text::trim;

type Item<'a> = Spanned<DeValue<'a>>;

pub fn read(text: &str) -> Result<Draft, String> {
    let lines = Lines(text.match_indices('\n').map(|(at, _)| at).collect());
    let document = DeTable::parse(text).map_err(|error| {
        let at = error.span().map_or(0, |span| span.start);
        let line = text.split('\n').nth(lines.before(at)).unwrap_or_default();
        let hint = if line.contains('\u{A0}') { "; the line has a no-break space" } else { "" };
        format!("{}: not TOML: {}{hint}", lines.place(at), error.message())
    })?;
    let keys = [PROFILE_KEYS, &["points"]].concat();
    let mut settings = lines.entry(Place::Line(1), document.get_ref(), &keys)?;
    Ok(Draft { points: std::mem::take(&mut settings.children), settings })
}

/// Where each line ends.
struct Lines(Vec<usize>);

impl Lines {
    fn before(&self, offset: usize) -> usize {
        self.0.partition_point(|end| *end < offset)
    }

    fn place(&self, offset: usize) -> Place {
        Place::Line(self.before(offset) + 1)
    }

    fn entry(&self, at: Place, table: &DeTable, keys: &[&'static str]) -> Result<Entry, String> {
        let mut entry = Entry::at(at);
        for (written, value) in table {
            let place = self.place(written.span().start);
            let Some(key) = known_key(place, written.get_ref(), keys)? else { continue };
            let items = match value.get_ref() {
                DeValue::Array(items) if ["points", "status", "invalid"].contains(&key) => items,
                _ => std::slice::from_ref(value),
            };
            for item in items {
                match key {
                    "points" => entry.children.push(self.child(key, item, POINT_KEYS)?),
                    "status" => entry.children.push(self.child(key, item, RULE_KEYS)?),
                    _ => entry.add(self.field(key, item)?)?,
                }
            }
        }
        Ok(entry)
    }

    fn child(&self, list: &str, item: &Item, keys: &[&'static str]) -> Result<Entry, String> {
        let place = self.place(item.span().start);
        match item.get_ref() {
            DeValue::Table(table) => self.entry(place, table, keys),
            _ => {
                Err(format!("{place}: `{list}` is a list of tables, like [{{ register = 0, … }}]"))
            }
        }
    }

    fn field(&self, key: &'static str, item: &Item) -> Result<Field, String> {
        let place = self.place(item.span().start);
        let text = match item.get_ref() {
            DeValue::String(text) if key != "unit" && trim(text).is_empty() => {
                return Err(format!("{place}: `{key}` is empty; give a value, or remove the key"));
            }
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => number.to_string(),
            DeValue::Float(number) => number.to_string(),
            DeValue::Boolean(flag) => u8::from(*flag).to_string(),
            other => {
                let found = other.type_str();
                return Err(format!("{place}: `{key}` takes a number or a text, not this {found}"));
            }
        };
        Ok(Field::new(place, key, &text))
    }
}
