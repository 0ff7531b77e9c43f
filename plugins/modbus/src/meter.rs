//! Polls one meter, and learns which reads it refuses.

use std::cell::{Cell, OnceCell, RefCell};
use std::sync::Arc;

use meterd_sdk::modbus::{Client, Failure, exception};
use meterd_sdk::simulator::seconds;
use meterd_sdk::{Job, PointId, Result};

use crate::plan::{self, Read, Refusal};
use crate::profile::Profile;

/// What was learnt is dropped this often, or passing refusals would wear the plan down for good.
const RELEARN_POLLS: u64 = 10_000;

pub struct Meter {
    client: Client,
    profile: Arc<Profile>,
    /// The profile's own plan, shared with like meters, until this one refuses something.
    reads: RefCell<Arc<Vec<Read>>>,
    ids: OnceCell<Box<[PointId]>>,
    polls: Cell<u64>,
}

impl Meter {
    pub fn new(client: Client, profile: Arc<Profile>) -> Self {
        let reads = RefCell::new(profile.reads.clone());
        Self { client, profile, reads, ids: OnceCell::new(), polls: Cell::new(0) }
    }

    pub fn model(&self) -> &str {
        self.profile.model.as_deref().unwrap_or("Modbus meter")
    }

    pub async fn poll(&self, job: &Job) -> Result<()> {
        if self.polls.replace(self.polls.get() + 1).is_multiple_of(RELEARN_POLLS) {
            self.forget();
        }
        let contents = self.fetch(job).await?;
        let points = &self.profile.points;
        let ids = self.ids.get_or_init(|| {
            points.iter().map(|point| job.declare(&point.name, point.measure())).collect()
        });
        let mut record = job.record();
        record.reserve(points.len());
        for (point, id) in points.iter().zip(ids) {
            let (value, status) = point.reading(&contents);
            record.push(*id, value, status);
        }
        record.emit();
        Ok(())
    }

    /// The content of each of the profile's spans, or None where the meter refuses it.
    async fn fetch(&self, job: &Job) -> Result<Vec<Option<u64>>> {
        let spans = &self.profile.spans;
        let mut contents = vec![None; spans.len()];
        let mut reads = self.reads.borrow().clone();
        let (poll, second) = (self.polls.get(), seconds(job.now()));
        let (mut has_lost, mut has_regained) = (false, false);
        let mut at = 0;
        while let Some(read) = reads.get(at).cloned() {
            if read.refusal.is_some_and(|refusal| !refusal.is_due(poll, second)) {
                at += 1;
                continue;
            }
            let span = read.span;
            match self.client.read(job, span.table, span.first, span.count() as u16).await {
                Ok(reply) => {
                    for part in read.parts {
                        contents[part] = span.content_of(spans[part], &reply);
                    }
                    has_regained |= read.refusal.is_some();
                    at += 1;
                    continue;
                }
                Err(failure) if is_silence(&failure) => return Err(failure.into()),
                Err(failure) => match read.split(spans) {
                    Some(halves) => drop(Arc::make_mut(&mut reads).splice(at..=at, halves)),
                    None => {
                        let before = read.refusal.map_or(0, |refusal| refusal.times);
                        let refusal = Refusal { times: before.saturating_add(1), poll, second };
                        Arc::make_mut(&mut reads)[at].refusal = Some(refusal);
                        if before == 0 {
                            has_lost = true;
                            job.warn(format!(
                                "cannot read {span}: {failure}; check `table` and `register` \
                                 (counted from 0) in the profile"
                            ));
                        }
                        at += 1;
                    }
                },
            }
            // Kept at once, since the poll may yet fail or be cancelled.
            self.reads.replace(reads.clone());
        }
        if has_regained {
            // The splits around that span have lost their reason.
            self.forget();
        } else if has_lost {
            plan::rejoin(Arc::make_mut(&mut reads), self.profile.limits);
            self.reads.replace(reads);
        }
        Ok(contents)
    }

    fn forget(&self) {
        self.reads.replace(self.profile.reads.clone());
    }
}

/// A gateway's own exceptions say nothing about the registers.
fn is_silence(failure: &Failure) -> bool {
    matches!(
        failure,
        Failure::NoReply(_)
            | Failure::Refused { code: exception::GATEWAY_PATH | exception::GATEWAY_TARGET, .. }
    )
}
