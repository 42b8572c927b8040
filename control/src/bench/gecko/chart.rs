//! Throughput over time, as SVG.

use std::path::Path;

use anyhow::Result;
use serde::Serialize;

use crate::bench::plot::Plot;

/// More would only be noise, so longer runs are drawn as means.
const POINTS_MAX: usize = 120;

#[derive(Serialize)]
pub struct Chart {
    pub file: &'static str,
    pub title: &'static str,
    /// Each with its megabytes in each second.
    pub lines: Vec<(&'static str, Vec<f64>)>,
}

impl Chart {
    pub fn save(&self, directory: &Path) -> Result<()> {
        let seconds = self.lines.iter().map(|(_, rates)| rates.len()).max().unwrap_or(1);
        let span = seconds.div_ceil(POINTS_MAX);
        let points = |rates: &[f64]| -> Vec<(f64, f64)> {
            let means = rates.chunks(span).map(super::mean);
            means.zip(0..).map(|(rate, at)| ((at as f64 + 0.5) * span as f64, rate)).collect()
        };
        let lines = self.lines.iter().map(|(name, rates)| (*name, points(rates))).collect();
        let title = format!("{} (modelled)", self.title);
        Plot { title, axes: ["seconds", "MB/s"], scale: |x| x, lines }
            .save(&directory.join(self.file))
    }
}
