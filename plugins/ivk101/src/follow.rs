//! Reading a ring from a cursor on.
//!
//! The meter's clock cannot be read and may be years off, so every ring is followed slot by slot.
//! Each read begins with the cursor's own entry. If that has changed, the ring was overwritten,
//! cleared, or erased by a clock set back, and all that it holds is read again.

use std::collections::VecDeque;

use meterd_sdk::simulator::seconds;
use meterd_sdk::{Event, Position, Result};

use crate::archive::{Cycle, wall_time};
use crate::cursor::{Cursor, Place};
use crate::ring::{Entry, Ring};
use crate::{decode, search};

/// Shares no factor with a ring's size, so that its multiples visit every slot.
const STRIDE: u32 = 139;
/// How far a log's old entries may date before its oldest one, after a clock was set back.
const SLACK_SECONDS: u32 = 86_400;

type Slots = VecDeque<Option<Entry>>;

pub async fn read(ring: &Ring<'_>, from: Position) -> Result<()> {
    match Cursor::decode(&from.cursor, ring.archive.slots) {
        None => read_all(ring, from.since.map(seconds), None).await,
        Some(Cursor::Empty { slot, checks }) => check_empty(ring, slot, checks).await,
        Some(Cursor::After(place)) => {
            let mut ahead = Slots::from(ring.page(place.slot).await?);
            if ahead.pop_front().flatten().is_some_and(|entry| entry.digest() == place.digest) {
                walk(ring, place, ahead).await
            } else {
                read_all(ring, None, Some(place)).await
            }
        }
    }
}

/// Looks at slot 0 and one other: in turn, where the ring left off, and anywhere.
async fn check_empty(ring: &Ring<'_>, slot: u16, checks: u16) -> Result<()> {
    let anywhere = u32::from(checks / 2) * STRIDE % u32::from(ring.archive.slots);
    let other = if checks.is_multiple_of(2) { slot } else { anywhere as u16 };
    for first in [Some(0), Some(other).filter(|other| *other != 0)].into_iter().flatten() {
        if let Some(used) = search::used_in_page(ring, first).await? {
            return read_extent(ring, search::extent(ring, used).await?, None, None).await;
        }
    }
    ring.job.commit(Cursor::Empty { slot, checks: checks.wrapping_add(1) }.encode());
    Ok(())
}

/// `lost` is a cursor whose entry the meter no longer has.
async fn read_all(ring: &Ring<'_>, since: Option<i64>, lost: Option<Place>) -> Result<()> {
    if let Some(used) = search::any_used(ring).await? {
        return read_extent(ring, search::extent(ring, used).await?, since, lost).await;
    }
    if let Some(lost) = lost {
        report_gap(ring, &lost, "the meter has cleared it");
    }
    let slot = lost.map_or(0, |lost| ring.step(lost.slot, 1));
    ring.job.commit(Cursor::Empty { slot, checks: 0 }.encode());
    Ok(())
}

async fn read_extent(
    ring: &Ring<'_>,
    extent: search::Extent,
    since: Option<i64>,
    lost: Option<Place>,
) -> Result<()> {
    let changed = || format!("`{}` changed while it was read", ring.archive.name);
    let skipped = match since {
        Some(since) => search::count_before(ring, &extent, since).await?,
        None => 0,
    };
    let oldest = ring.entry(extent.oldest).await?.ok_or_else(changed)?;
    let oldest_stamp = oldest.stamp.unwrap_or(0);
    if let Some(lost) = lost.filter(|lost| oldest_stamp >= lost.stamps[0]) {
        report_gap(ring, &lost, &format!("the meter's oldest is of {}", wall_time(oldest_stamp)));
    }

    // The walk goes on after one entry: the last that is not wanted, or else the oldest.
    let done = skipped.max(1);
    let slot = ring.step(extent.oldest, done - 1);
    let entry = if skipped == 0 {
        decode::emit(ring, &oldest).await?;
        oldest.clone()
    } else {
        ring.entry(slot).await?.ok_or_else(changed)?
    };
    let place = Place {
        slot,
        digest: entry.digest(),
        stamps: [entry.stamp.unwrap_or(0); 2],
        backlog: extent.length - done,
        unread: ring.archive.slots - done,
        oldest_digest: Some(oldest.digest()),
        oldest_stamp,
    };
    ring.job.commit(Cursor::After(place).encode());
    walk(ring, place, Slots::new()).await
}

/// The host finds the gaps itself where it knows the period.
fn report_gap(ring: &Ring<'_>, lost: &Place, cause: &str) {
    if matches!(ring.archive.cycle(), None | Some(Cycle::Custom)) {
        let (name, last) = (ring.archive.name, wall_time(lost.stamps[0]));
        let text = format!("entries of `{name}` after {last} may be lost: {cause}");
        ring.job.event(Event::new(0, "archive_gap", text));
    }
}

/// Emits all that is new after `place`. `ahead` holds the next slots, as far as they are at hand.
async fn walk(ring: &Ring<'_>, mut place: Place, mut ahead: Slots) -> Result<()> {
    let total = place.backlog;
    // It runs ahead of `place` over blank slots, which count only once a later entry is seen.
    let mut scout = place;
    let mut later_exists = false;
    for done in 1..=ring.archive.slots {
        let slot = ring.step(scout.slot, 1);
        if ahead.is_empty() {
            ahead = ring.page(slot).await?.into();
        }
        match ahead.pop_front().flatten() {
            Some(entry) if is_new(ring, &scout, &entry) => {
                decode::emit(ring, &entry).await?;
                scout.advance(slot);
                scout.digest = entry.digest();
                scout.stamps = entry.stamp.map_or(scout.stamps, |stamp| [stamp, scout.stamps[0]]);
                (place, later_exists) = (scout, false);
                ring.job.commit(Cursor::After(place).encode());
                ring.job.progress(done.into(), total.max(done).into());
            }
            Some(oldest) => {
                if scout == place {
                    place.oldest_digest = Some(oldest.digest());
                    place.oldest_stamp = oldest.stamp.unwrap_or(place.oldest_stamp);
                }
                break;
            }
            None if scout.backlog > 0 || later_exists => scout.advance(slot),
            None if has_later_record(ring, &place).await? => {
                later_exists = true;
                scout.advance(slot);
            }
            None => break,
        }
        if done == ring.archive.slots {
            // A whole turn showed no end, so the place means nothing: search afresh next time.
            place.digest = !place.digest;
        }
    }
    ring.job.commit(Cursor::After(Place { backlog: 0, ..place }).encode());
    Ok(())
}

/// Whether the entry after `place` was written since, or is left from the ring's last turn.
fn is_new(ring: &Ring<'_>, place: &Place, entry: &Entry) -> bool {
    let [last, before] = place.stamps;
    let is_log = ring.archive.cycle().is_none();
    if place.unread > 0 {
        return true;
    }
    match (place.oldest_digest, entry.stamp) {
        (Some(oldest), _) => entry.digest() != oldest,
        (None, None) => true,
        // A log keeps its entries when the clock is set back, so its stamps may fall. An old
        // entry is one that follows the oldest more closely than it does the last.
        (None, Some(stamp)) if is_log => {
            stamp < place.oldest_stamp.saturating_sub(SLACK_SECONDS)
                || stamp.abs_diff(last) <= stamp.abs_diff(place.oldest_stamp)
        }
        (None, Some(stamp)) => stamp > last.min(before),
    }
}

/// Tells a blank slot that stands for a missed period from the end of the records, by asking for
/// the period that has closed last on the gateway's clock.
async fn has_later_record(ring: &Ring<'_>, place: &Place) -> Result<bool> {
    let Some(cycle) = ring.archive.cycle().filter(|cycle| *cycle != Cycle::Custom) else {
        return Ok(false);
    };
    let (closed, last) = (cycle.previous(ring.job.now()), place.stamps[0]);
    if cycle.previous(closed) <= wall_time(last) {
        return Ok(false);
    }
    Ok(ring.entry_at(closed).await?.is_some_and(|entry| entry.stamp > Some(last)))
}

impl Place {
    fn advance(&mut self, slot: u16) {
        self.slot = slot;
        self.backlog = self.backlog.saturating_sub(1);
        match self.unread.checked_sub(1) {
            Some(unread) => self.unread = unread,
            None => self.oldest_digest = None,
        }
    }
}
