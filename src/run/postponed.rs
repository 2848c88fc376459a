//! A step whose scoring a signal cut short. The checkpoint keeps it, and the resume finishes it, so
//! that the run is the unbroken one all the same.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::monitor::{Agenda, Observation};
use crate::sink::Histogram;

/// Its fields' names, and the agenda's, are part of the checkpoint format.
#[derive(Deserialize, Serialize)]
pub(super) struct Postponed {
    agenda: Agenda,
    /// What the row had from the step itself.
    tags: Vec<(String, f64)>,
    histograms: BTreeMap<String, Histogram>,
}

impl Postponed {
    pub fn of(Observation { row, agenda, .. }: &Observation) -> Self {
        Self { agenda: *agenda, tags: row.tags.clone(), histograms: row.histograms.clone() }
    }

    /// The `start` keeps its own ending, since a resume may have raised the limits.
    pub fn take_up(self, start: &mut Observation) {
        if !start.has_diverged() {
            let is_scored = self.agenda.is_scored || start.agenda.is_scored;
            start.agenda = Agenda { is_scored, ..self.agenda };
            (start.row.tags, start.row.histograms) = (self.tags, self.histograms);
        }
    }
}
