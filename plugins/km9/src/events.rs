//! `Event.dat`: a header that describes the codes, then rows of starts and ends.

use std::collections::HashMap;

use meterd_sdk::{Event, EventState};

use crate::coding::{self, ByteOrder};

pub const ROW_BYTES: usize = 9;
pub const CREATED_AT: usize = 4;
pub const DESCRIPTORS_AT: usize = 10;
pub const DESCRIPTOR_BYTES: usize = 32;
/// With a descriptor for every code.
pub const MAX_HEADER_BYTES: usize = DESCRIPTORS_AT + DESCRIPTOR_BYTES * 0x8000;

pub const START_BIT: u16 = 0x8000;
const SYSTEM_BIT: u16 = 0x4000;
const NAMES: [(u16, &str); 3] = [
    (0x4002, "watchdog_restart"),
    (0x4009, "hourly_integrators_reset"),
    (0x400A, "database_restored"),
];

pub struct Descriptions {
    pub header_bytes: usize,
    order: ByteOrder,
    texts: HashMap<u16, String>,
}

impl Descriptions {
    /// The offset of the rows tells the byte order: read backwards, it is far too large.
    pub fn parse(file: &[u8], order: Option<ByteOrder>) -> Result<Self, String> {
        let pointer = *file.first_chunk().ok_or("it has no header")?;
        let fitting = |order: ByteOrder| {
            let offset = usize::try_from(u32::from_le_bytes(order.arrange(pointer))).ok()?;
            let descriptors = offset.checked_sub(DESCRIPTORS_AT)?;
            let fits = offset <= MAX_HEADER_BYTES && descriptors.is_multiple_of(DESCRIPTOR_BYTES);
            fits.then_some((order, offset))
        };
        let (order, header_bytes) = match order {
            Some(order) => fitting(order)
                .ok_or("it begins with no offset of rows in the order of option `byte_order`")?,
            None => (fitting(ByteOrder::Little).or(fitting(ByteOrder::Big)))
                .ok_or("it begins with no offset of rows in either byte order")?,
        };
        let descriptors = file.get(DESCRIPTORS_AT..header_bytes).unwrap_or_default();
        let texts =
            descriptors.as_chunks::<DESCRIPTOR_BYTES>().0.iter().map(|[a, b, text @ ..]| {
                (u16::from_le_bytes(order.arrange([*a, *b])) & !START_BIT, coding::text(text))
            });
        Ok(Self { header_bytes, order, texts: texts.collect() })
    }

    /// Of a whole row.
    pub fn event(&self, row: &[u8]) -> Event {
        let (system, marked) = (row[6], u16::from_le_bytes(self.order.arrange([row[7], row[8]])));
        let code = marked & !START_BIT;
        let name = match NAMES.iter().find(|(known, _)| *known == code) {
            Some((_, name)) => name,
            None if code & SYSTEM_BIT != 0 => "system_event",
            None => "user_event",
        };
        Event {
            state: Some(if marked == code { EventState::End } else { EventState::Start }),
            channel: (system != 0).then(|| format!("sys{system}")),
            ..Event::new(code.into(), name, self.texts.get(&code).cloned().unwrap_or_default())
        }
    }
}
