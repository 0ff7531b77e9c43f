//! Leaves the points out of a record that a device's `points` and `skip_points` do not want.

use std::sync::Arc;

use meterd_config as config;
use meterd_model::details::matches_pattern;
use meterd_model::{Body, Record, Series};

use crate::interner;

/// What becomes of the records of one series.
struct Choice {
    from: Arc<Series>,
    to: Arc<Series>,
    is_kept: Vec<bool>,
}

pub struct Selection {
    device: Arc<config::Device>,
    keeps_all: bool,
    /// For the newest series of each part and stream.
    choices: Vec<Choice>,
}

impl Selection {
    pub fn new(device: Arc<config::Device>) -> Self {
        let keeps_all = device.points.is_none() && device.skip_points.is_empty();
        Self { device, keeps_all, choices: Vec::new() }
    }

    /// None if no reading is left. An event stays as it is.
    pub fn apply(&mut self, mut record: Record) -> Option<Record> {
        let (Body::Readings(readings), false) = (&mut record.body, self.keeps_all) else {
            return Some(record);
        };
        let choice = self.choice_for(&record.series)?;
        let mut is_kept = choice.is_kept.iter();
        readings.retain(|_| is_kept.next() == Some(&true));
        record.series = choice.to.clone();
        (!readings.is_empty()).then_some(record)
    }

    fn choice_for(&mut self, series: &Arc<Series>) -> Option<&Choice> {
        let is_known = |choice: &Choice| choice.from.id() == series.id();
        if !self.choices.iter().any(is_known) {
            self.choices.retain(|Choice { from, .. }| {
                from.device() != series.device() || from.stream() != series.stream()
            });
            self.choices.push(self.choose(series));
        }
        self.choices.iter().find(|choice| is_known(choice))
    }

    fn choose(&self, series: &Arc<Series>) -> Choice {
        let points = series.layout().points();
        let is_kept: Vec<_> = points.iter().map(|point| self.wants(&point.name)).collect();
        let kept = points.iter().zip(&is_kept).filter(|(_, is_kept)| **is_kept);
        let layout = interner::layout(kept.map(|(point, _)| point.clone()).collect());
        let (device, stream) = (series.device().to_owned(), series.stream().to_owned());
        let to = Arc::new(Series::new(device, stream, series.labels().clone(), layout));
        Choice { from: series.clone(), to, is_kept }
    }

    fn wants(&self, point: &str) -> bool {
        let is_in = |patterns: &Vec<String>| patterns.iter().any(|it| matches_pattern(it, point));
        self.device.points.as_ref().is_none_or(is_in) && !is_in(&self.device.skip_points)
    }
}
