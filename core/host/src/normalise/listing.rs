//! Times and flags for an archive that is read once, with no journal to remember earlier reads.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use meterd_model::family::StreamKind;
use meterd_model::{Record, Status};

use super::{Marks, Timeline, Totals, content_digest};

/// The records so far of one stream of one part.
#[derive(Default)]
pub struct Listing {
    timeline: Timeline,
    marks: Marks,
    totals: Totals,
}

impl Listing {
    /// The next record, as a collector would file it at first contact.
    pub fn place(
        &mut self,
        mut record: Record,
        local: DateTime,
        zone: &TimeZone,
        kind: StreamKind,
    ) -> Option<Record> {
        let previous = self.timeline.previous;
        let mut placement = self.timeline.locate(local, zone, kind)?;
        // An older record's lower totals are no fall.
        if previous.is_some_and(|previous| placement.is_before(previous)) {
            self.totals = Totals::default();
        }
        // Events may share a second.
        if record.event().is_none() {
            let digest = content_digest(local, &record);
            placement = placement.among(&self.marks, digest)?;
            self.marks.insert(placement.second, (digest, false));
        }
        self.totals.check(&mut record);
        record.time = placement.time()?;
        record.map_status(|status| status | Status::CLOCK_SUSPECT.when(placement.is_suspect));
        Some(record)
    }
}
