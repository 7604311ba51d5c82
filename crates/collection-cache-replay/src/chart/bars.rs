//! Panels of horizontal bars, side by side, with a row for each cache.

use super::{MARGIN, Series, Svg, Text, WIDTH};

/// One panel, on a scale of its own.
#[derive(Debug)]
pub struct Bars {
    /// The panel's heading.
    pub title: String,
    /// A value for each series.
    pub values: Vec<f64>,
}

/// Draws `panels`, and returns the SVG.
pub fn bars(title: &str, subtitle: &str, series: &[Series], panels: &[Bars]) -> String {
    const TOP: f64 = 102.0;
    const ROW: f64 = 26.0;
    const NAMES: f64 = 190.0;
    const FIGURE: f64 = 52.0;
    let top_of = |row: usize| TOP + ROW * row as f64;
    let mut svg = Svg::new(top_of(series.len()) + 16.0, title, subtitle);
    for (row, series) in series.iter().enumerate() {
        svg.text(
            (NAMES - 10.0, top_of(row) + 14.0),
            Text::Label,
            "end",
            series.name,
        );
    }
    let width = (WIDTH - NAMES - MARGIN / 2.0) / panels.len() as f64;
    for (index, panel) in panels.iter().enumerate() {
        let left = NAMES + width * index as f64;
        svg.text((left, TOP - 12.0), Text::Heading, "start", &panel.title);
        let most = panel
            .values
            .iter()
            .copied()
            .fold(f64::MIN_POSITIVE, f64::max);
        for (row, (series, value)) in series.iter().zip(&panel.values).enumerate() {
            let (top, length) = (top_of(row), value / most * (width - FIGURE));
            svg.element(format!(
                r#"rect x="{left:.1}" y="{top}" width="{length:.1}" height="18" rx="2" fill="{}""#,
                series.colour
            ));
            svg.text(
                (left + length + 5.0, top + 14.0),
                Text::Label,
                "start",
                &format!("{value:.1}"),
            );
        }
    }
    svg.finish()
}
