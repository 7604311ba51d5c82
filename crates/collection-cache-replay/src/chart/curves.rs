//! Percentages against limit, in panels.

use anyhow::Result;
use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::{Area, FONT, GRID, MARGIN, Series, TITLE_HEIGHT, card, titled};
use crate::limit::LimitUnit;
use crate::report::mean;

const SUBTITLE: &str =
    "Higher is better. The legend gives each cache's mean over all points, in percent.";
const PANEL_COLUMNS: usize = 3;
const LEGEND_COLUMNS: usize = 5;
const LEGEND_ROW_HEIGHT: usize = 22;

/// Panels under one title and one legend.
pub struct Figure {
    pub title: String,
    pub series: Vec<Series>,
    pub panels: Vec<Curves>,
}

/// One panel.
pub struct Curves {
    pub title: String,
    pub unit: LimitUnit,
    /// For each series, its limits in rising order, each with a percentage.
    pub lines: Vec<Vec<(f64, f64)>>,
}

/// Draws each figure below the one before, and returns the SVG.
pub fn curves(figures: &[Figure]) -> Result<String> {
    card(figures.iter().map(Figure::height).sum(), |card| {
        let mut rest = card.clone();
        for figure in figures {
            let (area, below) = rest.split_vertically(figure.height());
            figure.draw(&area)?;
            rest = below;
        }
        Ok(())
    })
}

impl Figure {
    fn rows(&self) -> usize {
        self.panels.len().div_ceil(PANEL_COLUMNS)
    }

    fn legend_height(&self) -> u32 {
        (LEGEND_ROW_HEIGHT * self.series.len().div_ceil(LEGEND_COLUMNS)) as u32
    }

    fn height(&self) -> u32 {
        TITLE_HEIGHT + self.legend_height() + (230 * self.rows() as u32).max(380)
    }

    fn draw(&self, area: &Area<'_>) -> Result<()> {
        let area = titled(area, &self.title, SUBTITLE)?;
        let (legend, body) = area.split_vertically(self.legend_height());
        for (index, series) in self.series.iter().enumerate() {
            let x = MARGIN + 170 * (index % LEGEND_COLUMNS) as i32;
            let y = (LEGEND_ROW_HEIGHT * (index / LEGEND_COLUMNS)) as i32 + 10;
            let points = self.panels.iter().flat_map(|panel| &panel.lines[index]);
            let label = format!("{} {:.1}", series.name, mean(points.map(|it| it.1)));
            legend.draw(&line(series, vec![(x, y), (x + 24, y)]))?;
            legend.draw_text(&label, &(FONT, 16).into(), (x + 30, y - 5))?;
        }
        let areas = body.split_evenly((self.rows(), self.panels.len().min(PANEL_COLUMNS)));
        let mut panels = self.panels.iter().zip(&areas);
        panels.try_for_each(|(panel, area)| panel.draw(area, &self.series))
    }
}

impl Curves {
    fn draw(&self, area: &Area<'_>, series: &[Series]) -> Result<()> {
        let range = |coordinate: fn(&(f64, f64)) -> f64| {
            let values = self.lines.iter().flatten().map(coordinate);
            values.clone().fold(f64::MAX, f64::min)..values.fold(0.0, f64::max)
        };
        let (limits, percents) = (range(|it| it.0), range(|it| it.1));
        // The axis is labelled at the limits themselves, where they are far enough apart.
        let mut labelled = Vec::from_iter(self.lines.iter().flatten().map(|point| point.0));
        let step = (limits.end / limits.start).powf(0.3);
        labelled.dedup_by(|next, last| *next <= *last * step);
        // The margins also keep a single point from giving an empty range.
        let limits = (limits.start / 1.2..limits.end * 1.2).log_scale();
        let percents = (percents.start - 2.0).max(0.0)..(percents.end + 2.0).min(100.0);
        let mut chart = ChartBuilder::on(area)
            .caption(&self.title, (FONT, 17, FontStyle::Bold))
            .margin(12)
            .x_label_area_size(36)
            .y_label_area_size(44)
            .build_cartesian_2d(limits.with_key_points(labelled), percents)?;
        chart
            .configure_mesh()
            .label_style((FONT, 15))
            .axis_style(GRID)
            .bold_line_style(GRID)
            .max_light_lines(0)
            .x_desc(format!("limit in {} (log scale)", self.unit.name()))
            .x_label_formatter(&|&limit| self.unit.label(limit.round() as u64))
            .y_labels(5)
            .y_label_formatter(&|percent| format!("{percent:.0}%"))
            .draw()?;
        // Backwards, so that the first series lies on top.
        for (series, points) in series.iter().zip(&self.lines).rev() {
            let dot = |&point| Circle::new(point, 3, series.colour.filled());
            chart.draw_series([line(series, points.clone())])?;
            chart.draw_series(points.iter().map(dot))?;
        }
        Ok(())
    }
}

fn line<'a, P>(series: &Series, points: Vec<P>) -> DynElement<'static, SVGBackend<'a>, P>
where
    P: Clone + 'static,
{
    let style = series.colour.stroke_width(2);
    match series.dashed {
        true => DashedPathElement::new(points, 5, 4, style).into_dyn(),
        false => PathElement::new(points, style).into_dyn(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_flat_point_and_an_odd_name_still_draw() {
        for value in [0.0, 50.0, 100.0] {
            let figure = Figure {
                title: "title".to_owned(),
                series: vec![Series::new("Lru", RED)],
                panels: vec![Curves {
                    title: "a<b&c".to_owned(),
                    unit: LimitUnit::Entries,
                    lines: vec![vec![(1.0, value)]],
                }],
            };
            let svg = curves(&[figure]).unwrap();
            assert!(
                svg.contains("a&lt;b&amp;c") && svg.contains("<circle"),
                "{svg}"
            );
            assert!(!svg.contains("NaN") && !svg.contains("inf"), "{svg}");
        }
    }
}
