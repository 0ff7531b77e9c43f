//! The newest records, in memory: all that are not committed, and a few that are.

use std::collections::VecDeque;
use std::sync::Arc;

use meterd_model::{Body, Record};

use crate::rows::{self, ARCHIVE, LIVE_READINGS, RecordRow};

/// The most weight that may wait for the writer: about 6 MB. A write that hangs holds its own.
pub const MAX_QUEUED: usize = 250_000;
/// Committed records stay up to this weight, for followers that are a little behind.
const MAX_CACHED: usize = 30_000;
/// Those of the last few commits stay up to a higher weight. At a large site they are one round of
/// polls, during which a sink gets few turns.
const RECENT_COMMITS: usize = 4;
const MAX_RECENT: usize = MAX_QUEUED / 2;

/// A record's memory, counted in readings.
pub fn weight(record: &Record) -> usize {
    match &record.body {
        Body::Readings(readings) => 8 + readings.len(),
        Body::Event(event) => 12 + event.text.len() / size_of::<meterd_model::Reading>(),
    }
}

/// `floor <= committed <= taken <= newest`, all seqs.
#[derive(Debug)]
pub struct Tail {
    entries: VecDeque<RecordRow>,
    /// Records up to here are only on disk.
    floor: u64,
    committed: u64,
    /// What `committed` was before each of the last commits of records, oldest first.
    before_commits: [u64; RECENT_COMMITS],
    /// The writer is writing those up to here.
    taken: u64,
    newest: u64,
    /// The weight of all entries, and of those after `taken`.
    total: usize,
    queued: usize,
    /// Above `MAX_QUEUED` only while archive records, which are never shed, are in the way.
    shed_at: usize,
}

impl Tail {
    pub fn new(newest: u64) -> Self {
        Self {
            entries: VecDeque::new(),
            floor: newest,
            committed: newest,
            before_commits: [newest; RECENT_COMMITS],
            taken: newest,
            newest,
            total: 0,
            queued: 0,
            shed_at: MAX_QUEUED,
        }
    }

    pub fn floor(&self) -> u64 {
        self.floor
    }

    pub fn committed(&self) -> u64 {
        self.committed
    }

    pub fn newest(&self) -> u64 {
        self.newest
    }

    /// So much is queued that the writer should not wait for more.
    pub fn is_filling(&self) -> bool {
        self.queued > MAX_QUEUED / 8
    }

    /// New polls wait then, which leaves the other half to those that are under way.
    pub fn is_half_full(&self) -> bool {
        self.queued > MAX_QUEUED / 2
    }

    pub fn is_overfull(&self) -> bool {
        self.queued > self.shed_at
    }

    pub fn push(&mut self, record: Arc<Record>, is_lasting: bool) {
        self.newest += 1;
        self.total += weight(&record);
        self.queued += weight(&record);
        let kind = rows::kind(&record, is_lasting);
        self.entries.push_back(RecordRow { seq: self.newest, kind, record });
    }

    pub fn after(&self, seq: u64) -> impl ExactSizeIterator<Item = &RecordRow> {
        self.entries.range(self.entries.partition_point(|entry| entry.seq <= seq)..)
    }

    pub fn records_after_mut(&mut self, seq: u64) -> impl Iterator<Item = &mut Arc<Record>> {
        let later = self.entries.iter_mut().filter(move |entry| entry.seq > seq);
        later.map(|entry| &mut entry.record)
    }

    /// All that is not committed. Follow with `commit` or `give_back`.
    pub fn take(&mut self) -> Vec<RecordRow> {
        (self.taken, self.queued, self.shed_at) = (self.newest, 0, MAX_QUEUED);
        self.after(self.committed).cloned().collect()
    }

    pub fn give_back(&mut self) {
        self.taken = self.committed;
        self.queued = self.after(self.committed).map(|entry| weight(&entry.record)).sum();
    }

    pub fn commit(&mut self, delivered: u64) {
        // What is committed just now stays, however much it is: followers have yet to see it.
        let seen = std::mem::replace(&mut self.committed, self.taken);
        if seen < self.committed {
            self.before_commits[0] = seen;
            self.before_commits.rotate_left(1);
        }
        let limit = |seq| if seq > self.before_commits[0] { MAX_RECENT } else { MAX_CACHED };
        while let Some(oldest) = self.entries.front()
            && (oldest.seq <= delivered.min(self.committed)
                || (oldest.seq <= seen && self.total > limit(oldest.seq)))
        {
            self.floor = oldest.seq;
            self.total -= weight(&oldest.record);
            self.entries.pop_front();
        }
    }

    /// Makes room, and returns how many undelivered records that cost.
    pub fn shed(&mut self, delivered: u64) -> u64 {
        const STEP: usize = MAX_QUEUED / 8;
        let mut lost = 0;
        // Whether ordinary readings go or else events and lasting readings, and up to which seq.
        let order =
            [(true, delivered), (false, delivered), (true, self.newest), (false, self.newest)];
        for (readings, up_to) in order {
            // Undelivered records go only if shedding the delivered ones was not enough.
            if up_to > delivered && readings && self.queued <= MAX_QUEUED {
                break;
            }
            self.entries.retain(|entry| {
                let goes = self.queued > MAX_QUEUED - STEP
                    && (self.taken + 1..=up_to).contains(&entry.seq)
                    && entry.kind != ARCHIVE
                    && (entry.kind == LIVE_READINGS) == readings;
                if goes {
                    self.queued -= weight(&entry.record);
                    self.total -= weight(&entry.record);
                    lost += u64::from(entry.seq > delivered);
                }
                !goes
            });
        }
        self.shed_at = MAX_QUEUED.max(self.queued + STEP);
        lost
    }
}

#[cfg(test)]
mod tests {
    use meterd_model::{Layout, Origin, Reading, Series, Status, Value};

    use super::*;

    /// How many of 2,000 undelivered records, each of weight 100, stay after commits of this many.
    fn cached(in_commit: usize) -> u64 {
        let layout = Layout::new(Vec::new()).into();
        let record = Record {
            series: Series::new("d".into(), "s".into(), Default::default(), layout).into(),
            origin: Origin::Live,
            time: Default::default(),
            meter_time: None,
            body: Body::Readings(vec![Reading::new(Value::F32(1.0), Status::GOOD); 92]),
        };
        let (mut tail, record) = (Tail::new(0), Arc::new(record));
        for _ in 0..2000 / in_commit {
            (0..in_commit).for_each(|_| tail.push(record.clone(), false));
            tail.take();
            tail.commit(0);
        }
        tail.newest() - tail.floor()
    }

    #[test]
    fn only_large_commits_raise_the_cache_and_only_so_far() {
        assert_eq!([1, 50, 250, 500].map(cached), [300, 300, 1000, 1250]);
    }
}
