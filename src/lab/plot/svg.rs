//! Draws a figure.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use super::{Axis, Figure, Panel};

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const WIDTH: u32 = 840;
const PANEL_HEIGHT: u32 = 250;
const ROW_HEIGHT: u32 = 22;
const FONT: &str = "sans-serif";
/// Okabe and Ito's colours, which the colour-blind can tell apart, with grey for their yellow.
const COLOURS: [RGBColor; 8] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(213, 94, 0),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(0, 0, 0),
    RGBColor(150, 150, 150),
];
/// A line over time is cut off at this many times the level that it nearly always stays under,
/// since slow start's overshoot would flatten all the rest.
const HEADROOM: f64 = 1.5;

impl Figure {
    pub fn to_svg(&self) -> Result<String> {
        let columns = self.panels.len().clamp(1, 2);
        let rows = self.panels.len().div_ceil(columns);
        let legend = self.legend_places();
        let top = ROW_HEIGHT + legend.last().map_or(ROW_HEIGHT, |&(_, y)| y as u32);
        let mut svg = String::new();
        {
            let size = (WIDTH, top + PANEL_HEIGHT * rows as u32);
            let page = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            page.fill(&WHITE)?;
            page.draw(&Text::new(&*self.title, (12, 10), (FONT, 19)))?;
            for (index, (label, &(x, y))) in self.legend.iter().zip(&legend).enumerate() {
                let swatch = [(x, y + 4), (x + 16, y + 8)];
                page.draw(&Rectangle::new(swatch, colour(index).filled()))?;
                page.draw(&Text::new(&**label, (x + 21, y), (FONT, 16)))?;
            }
            let areas = page.margin(top, 0, 0, 0).split_evenly((rows, columns));
            let ceiling = self.ceiling();
            for (panel, area) in self.panels.iter().zip(&areas) {
                self.draw_panel(panel, area, ceiling)?;
            }
            page.present()?;
        }
        Ok(svg)
    }

    /// A single colour needs no legend.
    fn legend_places(&self) -> Vec<(i32, i32)> {
        let (mut x, mut y) = (12, 14 + ROW_HEIGHT as i32);
        let place = |label: &String| {
            let width = 40 + 7 * label.chars().count() as i32;
            if x + width > WIDTH as i32 {
                (x, y) = (12, y + ROW_HEIGHT as i32);
            }
            x += width;
            (x - width, y)
        };
        let labels = self.legend.iter().filter(|_| self.legend.len() > 1);
        labels.map(place).collect()
    }

    /// All panels have one scale, so that they can be compared by eye.
    fn ceiling(&self) -> f64 {
        let lines = self.panels.iter().flat_map(|panel| &panel.lines);
        let peak = |line: &super::Line| {
            let mut values: Vec<_> = line.points.iter().map(|&(_, y)| y).collect();
            values.sort_by(f64::total_cmp);
            let highest = *values.last()?;
            Some(match self.axis {
                Axis::Seconds(_) => highest.min(HEADROOM * values[values.len() * 98 / 100]),
                Axis::Points { .. } => highest,
            })
        };
        1.05 * lines.filter_map(peak).fold(0.01, f64::max)
    }

    fn draw_panel(&self, panel: &Panel, area: &Area<'_>, ceiling: f64) -> Result<()> {
        let (range, name, ticks) = match &self.axis {
            Axis::Seconds(end) => (0.0..*end, "time, s", 8),
            Axis::Points { name, labels } => (
                -0.2..labels.len() as f64 - 0.8,
                &**name,
                labels.len().min(8) + 1,
            ),
        };
        let mut chart = ChartBuilder::on(area)
            .caption(&panel.title, (FONT, 17))
            .margin(6)
            .margin_right(18)
            .x_label_area_size(38)
            .y_label_area_size(62)
            .build_cartesian_2d(range, 0.0..ceiling)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(RGBColor(228, 228, 228))
            .label_style((FONT, 14))
            .x_labels(ticks)
            .y_labels(6)
            .x_label_formatter(&|&x| self.axis.label(x))
            .y_label_formatter(&|&y| short(y))
            .x_desc(name)
            .y_desc(self.unit)
            .draw()?;
        let is_sweep = matches!(self.axis, Axis::Points { .. });
        for line in &panel.lines {
            let style = colour(line.colour).filled();
            let style = style.stroke_width(1 + u32::from(is_sweep));
            let series = LineSeries::new(line.points.iter().copied(), style);
            chart.draw_series(series.point_size(3 * u32::from(is_sweep)))?;
        }
        Ok(())
    }
}

impl Axis {
    fn label(&self, x: f64) -> String {
        match self {
            Self::Seconds(_) => short(x),
            Self::Points { labels, .. } => {
                let on_point = (x - x.round()).abs() < 1e-6;
                let label = labels.get(x.round() as usize).filter(|_| on_point);
                label.cloned().unwrap_or_default()
            }
        }
    }
}

fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

fn short(value: f64) -> String {
    match value {
        1e4.. => format!("{}k", value.round() / 1e3),
        _ => ((value * 1e4).round() / 1e4).to_string(),
    }
}
