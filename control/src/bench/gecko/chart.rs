//! Throughput over time, as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;
use serde::Serialize;

/// Told apart by readers who lack red or green.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(0, 158, 115), RGBColor(90, 90, 90)];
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
        let (path, mut svg) = (directory.join(self.file), String::new());
        self.draw(&mut svg)?;
        std::fs::write(&path, svg).with_context(|| format!("cannot write {}", path.display()))
    }

    fn draw(&self, svg: &mut String) -> Result<()> {
        let seconds = self.lines.iter().map(|(_, rates)| rates.len()).max().unwrap_or(1);
        let span = seconds.div_ceil(POINTS_MAX);
        let points = |rates: &[f64]| -> Vec<(f64, f64)> {
            let means = rates.chunks(span).map(super::mean);
            means.zip(0..).map(|(rate, at)| ((at as f64 + 0.5) * span as f64, rate)).collect()
        };
        let top = self
            .lines
            .iter()
            .flat_map(|(_, rates)| points(rates))
            .fold(1.0, |top, (_, rate)| rate.max(top));
        let area = SVGBackend::with_string(svg, (760, 380)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(format!("{} (modelled)", self.title), ("sans-serif", 20))
            .margin(14)
            .x_label_area_size(42)
            .y_label_area_size(54)
            .build_cartesian_2d(
                0.0..seconds as f64,
                0.0..top * (1.08 + 0.09 * self.lines.len() as f64),
            )?;
        let whole = |number: &f64| format!("{number:.0}");
        let mut mesh = chart.configure_mesh();
        mesh.x_desc("seconds").y_desc("MB/s").label_style(("sans-serif", 15)).max_light_lines(0);
        mesh.x_label_formatter(&whole)
            .y_label_formatter(&whole)
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        for ((name, rates), colour) in self.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points(rates), style))?;
            line.label(*name).legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperRight)
            .label_font(("sans-serif", 15))
            .background_style(WHITE)
            .draw()?;
        Ok(area.present()?)
    }
}
