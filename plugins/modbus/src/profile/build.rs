//! Gives a draft its meaning, and checks it.

use std::collections::HashMap;
use std::sync::Arc;

use meterd_sdk::modbus::Table;
use meterd_sdk::{Kind, Status};

use super::draft::{Draft, Entry, Field};
use super::measure::quantity_and_unit;
use super::text::quote;
use super::{MAX_POINTS, Profile};
use crate::plan::{Limits, Span, TABLES, holds_bits, plan};
use crate::point::{Encoding, ORDERS, Order, Point, Rule, TYPES, Type};

const KINDS: &[(&str, Kind)] = &[("instant", Kind::Instant), ("total", Kind::Total)];
const MAX_NAME_BYTES: usize = 64;
/// For each of a point's two lists.
const MAX_ITEMS: usize = 32;

pub fn profile(draft: &Draft) -> Result<Profile, String> {
    let settings = &draft.settings;
    let limit = |key, least, default| {
        settings.get(key).map_or(Ok(default), |field| field.whole(least..=Limits::DEFAULT.max_read))
    };
    let mut builder = Builder {
        limits: Limits {
            max_read: limit("max_read", 1, Limits::DEFAULT.max_read)?,
            max_gap: limit("max_gap", 0, Limits::DEFAULT.max_gap)?,
        },
        table: settings.choice("table", TABLES)?.unwrap_or(Table::Holding),
        order: settings.choice("order", ORDERS)?.unwrap_or_default(),
        spans: Vec::new(),
    };
    let model = settings.get("model").map(Field::name).transpose()?.map(str::to_owned);
    if draft.points.is_empty() {
        return Err("it has no points; each needs at least `name`, `register` and `type`".into());
    }
    if let Some(extra) = draft.points.get(MAX_POINTS) {
        let place = extra.place;
        return Err(format!("{place}: more than {MAX_POINTS} points; share them between devices"));
    }
    let points = draft.points.iter().map(|entry| builder.point(entry));
    let mut points = points.collect::<Result<Vec<_>, _>>()?;
    check_names(&draft.points)?;
    check_overlaps(&draft.points, &points, &builder.spans)?;

    let spans = sort_spans(&mut points, &builder.spans);
    let reads = Arc::new(plan(&spans, builder.limits));
    Ok(Profile { model, limits: builder.limits, points, spans, reads })
}

struct Builder {
    limits: Limits,
    table: Table,
    order: Order,
    /// In the order of their mention.
    spans: Vec<Span>,
}

impl Builder {
    fn point(&mut self, entry: &Entry) -> Result<Point, String> {
        let name = entry.need("name")?.name()?.to_owned();
        let table = entry.choice("table", TABLES)?.unwrap_or(self.table);
        entry.need("register")?;
        let format = format(entry, table)?;
        let is_bit = matches!(format.encoding, Encoding::Bit(_));
        let order = entry.choice("order", ORDERS)?.unwrap_or(self.order);
        let (quantity, unit) = quantity_and_unit(entry, if is_bit { "code" } else { "number" })?;
        let scale = entry.get("scale").map_or(Ok(1.0), Field::real)?;
        if scale == 0.0 {
            return Err(entry.need("scale")?.fault("would hide every value; 1 is no scaling"));
        }
        let markers: Vec<_> = entry.fields.iter().filter(|field| field.key == "invalid").collect();
        if markers.len().max(entry.children.len()) > MAX_ITEMS {
            let place = entry.place;
            return Err(format!("{place}: `invalid` and `status` take {MAX_ITEMS} items at most"));
        }
        let invalid = markers.into_iter().map(|field| marker(field, format));
        let rules = entry.children.iter().map(|rule| self.rule(rule, table));
        Ok(Point {
            rules: rules.collect::<Result<_, _>>()?,
            invalid: invalid.collect::<Result<_, _>>()?,
            span: self.span(entry, table, format.registers)?,
            kind: entry.choice("kind", KINDS)?.unwrap_or(default_kind(&quantity, format, scale)),
            order: if is_bit { Order::default() } else { order },
            offset: entry.get("offset").map_or(Ok(0.0), Field::real)?,
            name,
            quantity,
            unit,
            format,
            scale,
        })
    }

    fn rule(&mut self, entry: &Entry, points_table: Table) -> Result<Rule, String> {
        let table = entry.choice("table", TABLES)?.unwrap_or(points_table);
        let flags: Vec<_> = (0..).zip(Status::NAMES).map(|(bit, name)| (name, 1 << bit)).collect();
        Ok(Rule {
            span: self.span(entry, table, 1)?,
            bit: bit(entry, table)?,
            when_set: entry.get("when").map_or(Ok(1), |field| field.whole(0..=1))? == 1,
            flag: Status(entry.need("flag")?.choice(&flags)?),
        })
    }

    fn span(&mut self, entry: &Entry, table: Table, registers: u16) -> Result<usize, String> {
        let first = entry.need("register")?.whole(0..=u16::MAX - (registers - 1))?;
        let span = Span { table, first, last: first + (registers - 1) };
        if !self.limits.allow(span) {
            let why = format!("takes {registers} registers, which is more than `max_read`");
            return Err(entry.need("type")?.fault(why));
        }
        self.spans.push(span);
        Ok(self.spans.len() - 1)
    }
}

impl Field {
    pub fn name(&self) -> Result<&str, String> {
        if self.text.len() > MAX_NAME_BYTES {
            return Err(self.fault(format_args!("is longer than {MAX_NAME_BYTES} bytes of UTF-8")));
        }
        if self.text.contains(char::is_control) {
            return Err(self.fault("holds a line break or another control character"));
        }
        Ok(&self.text)
    }
}

fn format(entry: &Entry, table: Table) -> Result<Type, String> {
    let implied = Field::new(entry.place, "type", "bit");
    let is_implied = holds_bits(table) || entry.get("bit").is_some();
    let field =
        entry.need("type").or_else(|why| if is_implied { Ok(&implied) } else { Err(why) })?;
    let format = field.choice(TYPES)?;
    match format.encoding {
        Encoding::Bit(_) => Ok(Type { encoding: Encoding::Bit(bit(entry, table)?), ..format }),
        _ if is_implied => Err(field.fault("cannot be one bit; use the type `bit`")),
        _ => Ok(format),
    }
}

fn bit(entry: &Entry, table: Table) -> Result<u8, String> {
    if holds_bits(table) {
        entry.get("bit").map_or(Ok(0), |field| field.whole(0..=0))
    } else {
        entry.need("bit")?.whole(0..=15)
    }
}

/// The bits of an `invalid` item: hex gives them as they are, and decimal gives the raw value.
fn marker(field: &Field, format: Type) -> Result<u64, String> {
    let all_ones = u64::MAX >> (64 - format.width());
    let (least, greatest) = format.limits();
    match format.encoding {
        _ if field.pattern().is_some() => field.whole(0..=all_ones),
        Encoding::Bit(_) => field.whole(0..=all_ones),
        Encoding::Float => Ok(format.bits_of_float(field.real()?)),
        Encoding::Bcd => Ok(format.bits_of_whole(field.whole(least..=greatest)?)),
        // Manuals give a signed marker as 32768 as often as -32768.
        _ => Ok(format.bits_of_whole(field.whole(least..=all_ones.into())?)),
    }
}

/// The host flags a total that falls, so only what hardly can fall is one unasked. A volume or a
/// mass may be a tank's, and a signed energy a balance.
fn default_kind(quantity: &str, format: Type, scale: f64) -> Kind {
    let is_energy = matches!(quantity, "heat_energy" | "electric_energy");
    let can_fall = format.encoding == Encoding::Signed || scale < 0.0;
    if is_energy && !can_fall { Kind::Total } else { Kind::Instant }
}

fn check_names(entries: &[Entry]) -> Result<(), String> {
    let mut seen = HashMap::new();
    for name in entries.iter().filter_map(|entry| entry.get("name")) {
        if let Some(place) = seen.insert(&name.text, name.place) {
            return Err(name.fault(format_args!("is already used in {place}")));
        }
    }
    Ok(())
}

/// A value may lie within another, as a second view of it. Two that straddle cannot both be right.
fn check_overlaps(entries: &[Entry], points: &[Point], spans: &[Span]) -> Result<(), String> {
    let mut sorted: Vec<_> = (0..).zip(points).map(|(at, point)| (spans[point.span], at)).collect();
    sorted.sort_unstable();
    sorted.dedup_by_key(|(span, _)| *span);
    for (index, &(span, at)) in sorted.iter().enumerate() {
        let later = sorted.iter().skip(index + 1);
        let mut touching =
            later.take_while(|(other, _)| other.table == span.table && other.first <= span.last);
        if let Some(&(other, other_at)) =
            touching.find(|(other, _)| other.first > span.first && other.last > span.last)
        {
            return Err(format!(
                "{}: {} in {other} overlaps {} in {span} ({}); check their registers and types",
                entries[other_at].place,
                quote(&points[other_at].name),
                quote(&points[at].name),
                entries[at].place,
            ));
        }
    }
    Ok(())
}

/// Sorts the spans, keeps each once, and tells the points their new places.
fn sort_spans(points: &mut [Point], mentioned: &[Span]) -> Vec<Span> {
    let mut sorted = mentioned.to_vec();
    sorted.sort_unstable();
    sorted.dedup();
    for point in points {
        for span in point.rules.iter_mut().map(|rule| &mut rule.span).chain([&mut point.span]) {
            *span = sorted.partition_point(|other| *other < mentioned[*span]);
        }
    }
    sorted
}
