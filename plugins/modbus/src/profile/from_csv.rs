//! Reads a profile in CSV, as spreadsheets save it.

use csv::{ReaderBuilder, StringRecord};

use super::draft::{Draft, Entry, Field, POINT_KEYS, PROFILE_KEYS, Place, find_key, known_key};
use super::number::is_grouped;
use super::text::{quote, trim};

const HEADER_WITHIN_ROWS: usize = 100;

pub const NO_HEADER: &str = "none of the first 100 rows is a header; a row above the points must \
                             name the columns, like `name;register;type;unit`";

/// The delimiter under which the text has a header, if there is one.
pub fn delimiter(text: &str) -> Option<u8> {
    b";,\t|".iter().copied().find(|delimiter| {
        let rows = rows(text, *delimiter).take(HEADER_WITHIN_ROWS);
        rows.map_while(Result::ok).any(|row| row.is_header())
    })
}

pub fn read(text: &str, delimiter: u8) -> Result<Draft, String> {
    let keys = [POINT_KEYS, &["model", "max_read", "max_gap"]].concat();
    let mut draft = Draft { settings: Entry::at(Place::Row(1)), points: Vec::new() };
    let mut header = None;
    for row in rows(text, delimiter) {
        let row = row?;
        match &header {
            _ if row.is_remark() => {}
            _ if row.is_header() => header = Some(row.columns(&keys)?),
            None => row.add_setting(&mut draft.settings)?,
            Some(columns) => row.add_point(columns, &mut draft)?,
        }
    }
    let decimal_comma = has_decimal_commas(&draft.points, delimiter);
    for field in draft.points.iter_mut().flat_map(|point| &mut point.fields) {
        field.decimal_comma = decimal_comma;
    }
    Ok(draft)
}

/// Clear cases such as `0,1` tell. Without them, spreadsheets use semicolons where the comma is taken.
fn has_decimal_commas(points: &[Entry], delimiter: u8) -> bool {
    let is_used = |mark| {
        let mut numbers =
            points.iter().flat_map(|point| [point.get("scale"), point.get("offset")]).flatten();
        numbers.any(|number| number.text.contains(mark) && !is_grouped(&number.text, mark))
    };
    match (is_used(','), is_used('.')) {
        (commas, points) if commas != points => commas,
        _ => delimiter == b';',
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Key(&'static str),
    Remark,
    Unnamed,
}

struct Row {
    place: Place,
    cells: StringRecord,
}

/// Numbers rows as a spreadsheet does: an empty line is one, and a line break in a cell is none.
fn rows(text: &str, delimiter: u8) -> impl Iterator<Item = Result<Row, String>> {
    let mut builder = ReaderBuilder::new();
    builder.delimiter(delimiter).has_headers(false).flexible(true);
    let mut reader = builder.from_reader(text.as_bytes());
    let (mut number, mut start) = (0, 0);
    std::iter::from_fn(move || {
        let mut cells = StringRecord::new();
        match reader.read_record(&mut cells) {
            Ok(true) => {}
            Ok(false) => return None,
            Err(error) => return Some(Err(format!("after row {number}: {error}"))),
        }
        let end = reader.position().byte() as usize;
        let source = text.get(std::mem::replace(&mut start, end)..end).unwrap_or_default();
        number += 1 + source.bytes().take_while(|byte| *byte == b'\n').count();
        let place = Place::Row(number);
        // An open quote would swallow the rows below it without a word.
        if cells.as_slice().contains('\n') && !source.matches('"').count().is_multiple_of(2) {
            return Some(Err(format!("{place}: a quote is opened and never closed")));
        }
        Some(Ok(Row { place, cells }))
    })
}

impl Row {
    fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells.iter().map(cell_text).filter(|cell| !cell.is_empty())
    }

    /// With no space after it, `#` may begin a name, or be a spreadsheet's error such as `#REF!`.
    fn is_remark(&self) -> bool {
        self.filled().next().is_none_or(|first| first.starts_with("# "))
    }

    fn is_header(&self) -> bool {
        let essential = |cell: &&str| find_key(cell, &["name", "register", "type"]).is_some();
        !self.is_remark() && self.filled().filter(essential).count() >= 2
    }

    fn columns(&self, keys: &[&'static str]) -> Result<Vec<Column>, String> {
        let column = |cell| match cell_text(cell) {
            "" => Ok(Column::Unnamed),
            name => Ok(known_key(self.place, name, keys)?.map_or(Column::Remark, Column::Key)),
        };
        self.cells.iter().map(column).collect()
    }

    /// Above the header, `order;CDAB` and `order = CDAB` are settings, and all else is a title.
    fn add_setting(&self, settings: &mut Entry) -> Result<(), String> {
        let mut cells = self.filled();
        let first = cells.next().unwrap_or_default();
        let (key, text) = first.split_once(['=', ':']).unwrap_or((first, ""));
        let text = if trim(text).is_empty() { cells.next().unwrap_or_default() } else { text };
        match find_key(key, PROFILE_KEYS) {
            Some(key) => settings.add(Field::new(self.place, key, cell_text(text))),
            None => Ok(()),
        }
    }

    fn add_point(&self, columns: &[Column], draft: &mut Draft) -> Result<(), String> {
        let place = self.place;
        let mut point = Entry::at(place);
        for (at, text) in self.cells.iter().map(cell_text).enumerate() {
            let field = |key, text| Field::new(place, key, text);
            match columns.get(at).copied().unwrap_or(Column::Unnamed) {
                _ if text.is_empty() => {}
                Column::Remark => {}
                Column::Unnamed => {
                    return Err(format!(
                        "{place}: {} is in column {}, which has no header; name the column, or \
                         quote the cell that holds a delimiter",
                        quote(text),
                        at + 1
                    ));
                }
                Column::Key("status") => {
                    for text in items(text, ",;|") {
                        point.children.push(rule(place, text)?);
                    }
                }
                Column::Key(key @ "invalid") if is_grouped(text, ' ') => {
                    let why = "may be one number or several; remove the space, or put `|` there";
                    return Err(field(key, text).fault(why));
                }
                Column::Key(key @ "invalid") => {
                    // A comma between decimal digits is a decimal comma.
                    let separators = if text.contains(['x', 'X']) { ",;|" } else { ";|" };
                    items(text, separators).try_for_each(|item| point.add(field(key, item)))?;
                }
                Column::Key(key) if POINT_KEYS.contains(&key) => point.add(field(key, text))?,
                Column::Key(key) => draft.settings.add(field(key, text))?,
            }
        }
        if !point.fields.is_empty() || !point.children.is_empty() {
            draft.points.push(point);
        }
        Ok(())
    }
}

/// Less the quotes that follow a space, or that make a spreadsheet keep a cell as text: `="0x22"`.
fn cell_text(cell: &str) -> &str {
    let cell = trim(cell);
    let quoted = cell.strip_prefix("=\"").or(cell.strip_prefix('"'));
    quoted.and_then(|rest| rest.strip_suffix('"')).map_or(cell, trim)
}

fn items<'a>(list: &'a str, separators: &'a str) -> impl Iterator<Item = &'a str> {
    let items = list.split(|c: char| c.is_ascii_whitespace() || separators.contains(c));
    items.map(|item| item.trim_matches(['[', ']', ','])).filter(|item| !item.is_empty())
}

/// Reads `[!][TABLE:]REGISTER[.BIT]=FLAG`.
fn rule(place: Place, text: &str) -> Result<Entry, String> {
    let (source, flag) = text.split_once('=').ok_or_else(|| {
        Field::new(place, "status", text).fault("is not REGISTER.BIT=FLAG, like `52.2=comm_fault`")
    })?;
    let (when, source) = source.strip_prefix('!').map_or(("1", source), |rest| ("0", rest));
    let (table, source) = source.split_once(':').unwrap_or(("", source));
    let (register, bit) = source.split_once('.').unwrap_or((source, ""));
    let mut rule = Entry::at(place);
    for (key, text) in
        [("when", when), ("table", table), ("register", register), ("bit", bit), ("flag", flag)]
    {
        rule.add(Field::new(place, key, text))?;
    }
    Ok(rule)
}
