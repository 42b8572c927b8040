//! Line charts, as SVG.

use std::path::Path;

use anyhow::{Context, Result};
use plotters::prelude::*;

use crate::output;

/// Told apart by readers who lack red or green.
const COLOURS: [RGBColor; 4] =
    [RGBColor(0, 114, 178), RGBColor(230, 159, 0), RGBColor(0, 158, 115), RGBColor(90, 90, 90)];

pub struct Plot {
    pub title: String,
    pub axes: [&'static str; 2],
    /// What a position on the first axis stands for.
    pub scale: fn(f64) -> f64,
    pub lines: Vec<(&'static str, Vec<(f64, f64)>)>,
}

impl Plot {
    pub fn save(&self, path: &Path) -> Result<()> {
        let mut svg = String::new();
        self.draw(&mut svg)?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
        output::note(format_args!("drew {}", output::printable(&path.display().to_string())));
        Ok(())
    }

    fn draw(&self, svg: &mut String) -> Result<()> {
        let points = self.lines.iter().flat_map(|(_, points)| points);
        let (right, top) =
            points.fold((1.0, 1.0), |(right, top), (x, y)| (x.max(right), y.max(top)));
        let area = SVGBackend::with_string(svg, (760, 380)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, ("sans-serif", 20))
            .margin(14)
            .margin_right(30)
            .x_label_area_size(42)
            .y_label_area_size(60)
            .build_cartesian_2d(
                0.0..right.ceil(),
                0.0..top * (1.08 + 0.09 * self.lines.len() as f64),
            )?;
        let mut mesh = chart.configure_mesh();
        mesh.x_desc(self.axes[0])
            .y_desc(self.axes[1])
            .label_style(("sans-serif", 15))
            .max_light_lines(0);
        mesh.x_label_formatter(&|&x| format!("{:.0}", (self.scale)(x)))
            .y_label_formatter(&|y| format!("{y:.0}"))
            .bold_line_style(BLACK.mix(0.08))
            .draw()?;
        for ((name, points), colour) in self.lines.iter().zip(COLOURS) {
            let style = colour.stroke_width(2);
            let line = chart.draw_series(LineSeries::new(points.iter().copied(), style))?;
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
