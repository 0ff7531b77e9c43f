//! Which requests fetch a profile's registers.

use std::fmt;
use std::ops::Range;

use meterd_sdk::modbus::Table;

pub const TABLES: &[(&str, Table)] = &[
    ("holding", Table::Holding),
    ("input", Table::Input),
    ("coil", Table::Coil),
    ("discrete", Table::Discrete),
];

pub fn holds_bits(table: Table) -> bool {
    matches!(table, Table::Coil | Table::Discrete)
}

/// Neighbouring registers, or bits. A value's span is always read in one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Span {
    pub table: Table,
    pub first: u16,
    pub last: u16,
}

impl Span {
    pub fn count(self) -> u32 {
        u32::from(self.last - self.first) + 1
    }

    /// From this span's start to the end of a later one.
    fn through(self, later: Self) -> Self {
        Self { last: self.last.max(later.last), ..self }
    }

    fn gap_to(self, later: Self) -> u32 {
        later.first.saturating_sub(self.last).saturating_sub(1).into()
    }

    /// What a reply to this span holds of a value's span within it.
    pub fn content_of(self, part: Self, reply: &[u8]) -> Option<u64> {
        let at = usize::from(part.first.checked_sub(self.first)?);
        if holds_bits(self.table) {
            return Some((reply.get(at / 8)? >> (at % 8) & 1).into());
        }
        let bytes = reply.get(2 * at..2 * (at + part.count() as usize))?;
        Some(bytes.iter().fold(0, |bits, byte| bits << 8 | u64::from(*byte)))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = match self.table {
            Table::Coil => "coil",
            Table::Discrete => "discrete input",
            Table::Holding => "holding register",
            Table::Input => "input register",
        };
        match self.count() {
            1 => write!(f, "{table} {}", self.first),
            _ => write!(f, "{table}s {} to {}", self.first, self.last),
        }
    }
}

/// How large a request may be, and how much of it unused in one place, in registers.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub max_read: u16,
    pub max_gap: u16,
}

impl Limits {
    /// The standard's longest read. Ten unused registers take as long as one more request's frames.
    pub const DEFAULT: Self = Self { max_read: 125, max_gap: 10 };

    pub fn allow(self, span: Span) -> bool {
        span.count() <= u32::from(self.max_read) * per_register(span.table)
    }

    fn merge(self, span: Span, later: Span) -> Option<Span> {
        let is_near = span.gap_to(later) <= u32::from(self.max_gap) * per_register(span.table);
        let merged = span.through(later);
        (span.table == later.table && is_near && self.allow(merged)).then_some(merged)
    }
}

fn per_register(table: Table) -> u32 {
    if holds_bits(table) { 16 } else { 1 }
}

/// When to ask again for a span that the meter refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Refusal {
    pub times: u32,
    /// The number and the time of the poll that last asked.
    pub poll: u64,
    pub second: i64,
}

impl Refusal {
    /// After 1, 4, 16 and then every 32 polls; or after ten minutes, where polls are rare.
    pub fn is_due(self, poll: u64, second: i64) -> bool {
        let polls = 4_u64.saturating_pow(self.times.saturating_sub(1)).min(32);
        poll.abs_diff(self.poll) >= polls || second.abs_diff(self.second) >= 600
    }
}

/// One request.
#[derive(Clone, Debug, PartialEq)]
pub struct Read {
    pub span: Span,
    /// Which of the profile's spans it brings.
    pub parts: Range<usize>,
    pub refusal: Option<Refusal>,
}

impl Read {
    fn of(spans: &[Span], parts: Range<usize>) -> Option<Self> {
        let span = spans.get(parts.clone())?.iter().copied().reduce(Span::through)?;
        Some(Self { span, parts, refusal: None })
    }

    /// Cuts at the widest gap, which is the likeliest reason for a refusal; else in the middle.
    pub fn split(&self, spans: &[Span]) -> Option<[Self; 2]> {
        let Range { start, end } = self.parts;
        let parts = spans.get(start..end)?;
        let gaps = parts.iter().zip(parts.iter().skip(1)).map(|(span, next)| span.gap_to(*next));
        let (cut, _) = (start + 1..).zip(gaps).max_by_key(|(cut, gap)| {
            (*gap, std::cmp::Reverse(cut.abs_diff(start.midpoint(end))))
        })?;
        Some([Self::of(spans, start..cut)?, Self::of(spans, cut..end)?])
    }
}

/// The fewest reads for these spans, which are sorted.
pub fn plan(spans: &[Span], limits: Limits) -> Vec<Read> {
    let mut reads = (0..spans.len()).filter_map(|at| Read::of(spans, at..at + 1)).collect();
    merge(&mut reads, |span, later| limits.merge(span, later));
    reads
}

/// Finding a refused span leaves small reads around it. This joins those that touch, up to a
/// length that the meter has answered.
pub fn rejoin(reads: &mut Vec<Read>, limits: Limits) {
    let answered = reads.iter().filter(|read| read.refusal.is_none());
    let longest = answered.map(|read| read.span.count()).max().unwrap_or(0);
    let touching = Limits { max_gap: 0, ..limits };
    merge(reads, |span, later| touching.merge(span, later).filter(|span| span.count() <= longest));
}

fn merge(reads: &mut Vec<Read>, merged: impl Fn(Span, Span) -> Option<Span>) {
    reads.dedup_by(|later, read| {
        let span =
            merged(read.span, later.span).filter(|_| read.refusal.or(later.refusal).is_none());
        if let Some(span) = span {
            (read.span, read.parts.end) = (span, later.parts.end);
        }
        span.is_some()
    });
}
